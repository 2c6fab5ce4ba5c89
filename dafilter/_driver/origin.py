"""The date from which model time counts, in a run with dates."""

import warnings

import numpy as np

from dafilter._core.forcing import Forcing, has_dates
from dafilter._core.model import ForecastModel, for_run, reads_time
from dafilter._forecasting import whole_member
from dafilter._series.observations import Observations, provenance_of, with_provenance
from dafilter._state.layout import Layout
from dafilter._state.wrapper import inner_model
from dafilter._support.arguments import Array
from dafilter._support.clock import MICROSECONDS, MONTHS, Clock, is_date, show_time
from dafilter._support.errors import DafilterWarning, InputError

# How far the origin is moved to see whether a model notices. It is no whole number of days or years.
_SHIFT_IN_DAYS = 100.375
_SHIFT_IN_MONTHS = 5


def clock_for(model: ForecastModel, clock: Clock | None) -> Clock | None:
    """The clock, counted from the model's own `time_origin` if it has one."""
    origin = getattr(inner_model(model), "time_origin", None)
    if origin is None or clock is None:
        return clock
    if not is_date(origin):
        raise InputError(f"time_origin must be a date, such as '2024-01-01', not {origin!r:.40}.")
    return clock.from_origin(origin)


def counted_from(observations: Observations, clock: Clock) -> Observations:
    """The observations with their dates on another clock, which has the same unit."""
    assert observations.clock is not None
    moved = with_provenance(observations, provenance_of(observations)._replace(has_own_origin=True))
    if clock != observations.clock:
        moved.clock = clock
        moved.times = clock.numbers(observations.dates)
        moved.start = float(
            clock.numbers(observations.clock.dates(np.array([observations.start])))[0]
        )
    return moved


def on_clock_of(model: ForecastModel, observations: Observations) -> Observations:
    if observations.clock is None or getattr(inner_model(model), "time_origin", None) is None:
        return observations
    clock = clock_for(model, observations.clock)
    assert clock is not None
    return counted_from(observations, clock)


def warn_if_origin_matters(
    layout: Layout, model: ForecastModel, members: Array, time: float, observations: Observations
) -> None:
    """For a run that starts afresh, from `members` at `time`."""
    clock = observations.clock
    later = observations.times[observations.times > time]
    if clock is None or provenance_of(observations).has_own_origin or not len(later):
        return
    inner = inner_model(model)
    matters = reads_time(inner)
    if isinstance(inner.forcing, Forcing) and not has_dates(inner.forcing):
        matters = True
    if matters is None and not inner.has_hidden_state:  # a trial would leave its trace there
        matters = _notices_a_shift(layout, model, members[:2], clock, np.array([time, later[0]]))
    if matters:
        warnings.warn(
            f"{layout.owner} reads the time, which counts {clock} only because the first row of the "
            "observations has that date. Give the model the date of its time 0; to keep this count, "
            f'time_origin = "{show_time(0.0, clock)}".',
            DafilterWarning,
            stacklevel=2,
        )


def _notices_a_shift(
    layout: Layout, model: ForecastModel, members: Array, clock: Clock, times: Array
) -> bool:
    """Whether the forecast between the same two dates changes with the origin."""

    def forecast(on: Clock) -> Array | None:
        start, end = on.numbers(clock.dates(times)).tolist()
        rng = np.random.default_rng(0)
        try:
            placed = for_run(model, on, start, end)
            return whole_member.forecast(
                layout, placed, members.copy(), start, end, rng, False
            ).members
        except Exception:  # the run itself will explain, if it meets the same
            return None

    def are_alike(first: Array, second: Array | None) -> bool:
        allowed = 1e-6 * abs(first - members) + 1e-9 * abs(first)
        return second is not None and not (abs(second - first) > allowed).any()

    if clock.unit in MONTHS:
        shift = _SHIFT_IN_MONTHS / MONTHS[clock.unit]
    else:
        shift = _SHIFT_IN_DAYS * MICROSECONDS["days"] / MICROSECONDS[clock.unit]
    usual = forecast(clock)
    shifted = clock.from_origin(clock.dates(np.array([-shift]))[0])
    if usual is None or are_alike(usual, forecast(shifted)):
        return False
    return are_alike(usual, forecast(clock))  # or else it differs every time, and tells nothing
