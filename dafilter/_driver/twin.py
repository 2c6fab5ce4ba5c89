"""Twin experiments: a made-up truth, and noisy observations of it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._analysis.periodic import with_periods
from dafilter._analysis.sensor_parameters import predictions
from dafilter._core.compound_laws import LawLike, as_error_law, require_white_in_time
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import ErrorLaw, law_given
from dafilter._core.model import ForecastModel, with_own_hidden_state
from dafilter._core.operator import ObservationOperator, OperatorLike, as_operator
from dafilter._driver.agreement import check_spans
from dafilter._driver.forecaster import Forecaster
from dafilter._driver.known_series import forcing_of, law_at, operator_at
from dafilter._driver.loop import forecasts
from dafilter._driver.schedule import Part, Window, schedule
from dafilter._driver.spans import Spans
from dafilter._forecasting import whole_member
from dafilter._numerics.computing import computing
from dafilter._numerics.linalg import all_finite
from dafilter._series.observations import Observations
from dafilter._state.layout import Layout
from dafilter._support.arguments import (
    Array,
    Seed,
    as_floats,
    as_number,
    as_vector,
    require_rising,
)
from dafilter._support.errors import DafilterError, DivergenceError, InputError, ModelError
from dafilter._support.registry import explain
from dafilter._support.streams import stream, whole_seed


@dataclass(frozen=True, eq=False)
class Twin:
    """A twin experiment's data, as `simulate` makes them.

    Attributes:
        observations: `Observations` of the truth, with their operator and error law.
        truth: (T, d), the true state at their times, followed by any outputs.
    """

    observations: Observations
    truth: Array


def simulate(
    model: ForecastModel,
    operator: OperatorLike,
    error: LawLike,
    *,
    start: ArrayLike,
    times: ArrayLike,
    time: float = 0.0,
    model_noise: bool = False,
    seed: Seed = None,
    span: ArrayLike | None = None,
    statistic: Sequence[str] | str | None = None,
) -> Twin:
    """Run one true trajectory and observe it.

    Args:
        model, operator, error: what makes the truth, and how it is observed.
        start: (d,), the true state at `time`.
        times: (T,), rising model times of the observations.
        time: of the start, and by default of the prior in `assimilate`.
        model_noise: give the truth the model's additive noise too.
        seed: decides every random number.
        span, statistic: observe sums or means over so much model time, as in `Observations`.

    Returns:
        A `Twin`, with the `observations` and the `truth` (T, d).

    Example:
        >>> import dafilter as da
        >>> from dafilter.models import LinearModel
        >>> from dafilter.observations import Gaussian, Identity
        >>> halving = LinearModel([[0.5]])
        >>> twin = da.simulate(halving, Identity(), Gaussian(0.01), start=[8], times=[1, 2])
        >>> twin.truth.tolist()
        [[4.0], [2.0]]
    """
    stretch = np.array(as_floats(times, "times"), ndmin=1)
    with computing():
        parts = twin_parts(
            model, operator, error, start, [stretch], time, model_noise, seed, span, statistic
        )
        return next(parts)


def twin_parts(
    model: ForecastModel,
    operator: OperatorLike,
    error: LawLike,
    start: ArrayLike,
    stretches: Iterable[Array],
    time: float,
    model_noise: bool,
    seed: Seed,
    span: ArrayLike | None = None,
    statistic: Sequence[str] | str | None = None,
) -> Iterator[Twin]:
    """One experiment in parts, so that a long one need not fit in memory. With spans it has one."""
    layout = Layout(model)
    state = _first_state(layout, model, start)
    operator = as_operator(operator)
    error = as_error_law(error)
    seed = whole_seed(seed)
    error_rng = stream(seed, "observations")
    time = as_number(time, "time")
    truth = _Truth(with_own_hidden_state(model), layout, state, time, seed, model_noise)
    for times in stretches:
        if times.ndim != 1 or not len(times) or times[0] < truth.time:
            raise InputError(f"times must be a list of times from {truth.time:g} on.")
        require_rising(times)
        if times[0] == truth.lacks_outputs_at:
            raise InputError(
                "A model's outputs are known only after a forecast. Observe later than the start."
            )
        sensing = layout.masking(operator)
        if span is None and statistic is None and forcing_of(model) is None:
            states = np.vstack([truth.advance(then).members for then in times.tolist()])
            exact = predictions(layout, sensing, states)
        else:
            states, exact = _through_windows(truth, sensing, error, times, span, statistic)
        error.require_size(exact.shape[1])
        require_white_in_time(error, exact.shape[1])
        spans = Observations(times, exact, span=span, statistic=statistic).spans
        values = _with_errors(truth, operator, error, times, spans, states[0], exact, error_rng)
        observations = Observations(times, values, operator, error, span=span, statistic=statistic)
        observations.start = time
        yield Twin(observations, layout.unmasked(states)[:, : layout.first_perturbation])


class _Truth(Forecaster):
    """One member, with random numbers of its own. It starts just where it was told to."""

    def __init__(
        self,
        model: ForecastModel,
        layout: Layout,
        state: Array,
        time: float,
        seed: int,
        noisy: bool,
    ) -> None:
        super().__init__(model, layout, Ensemble(state), time, None, seed, replace_failed=False)
        self.is_noisy = noisy
        self._rng = stream(seed, "truth")
        if layout.observable > layout.own:
            outputs = slice(layout.own, layout.observable)
            state[:, outputs] = self._with_first_outputs(state.copy())[:, outputs]
        self.ensemble = Ensemble(state)

    def advance(self, time: float, may_donate: bool = False) -> Ensemble:
        if time == self.time:
            return self.ensemble
        layout = self.layout
        try:
            self._make_ready()
            state = whole_member.forecast(
                layout,
                self.model,
                self.ensemble.members.copy(),
                self.time,
                time,
                self._rng,
                self.is_noisy,
            ).members
        except DafilterError:
            raise
        except Exception as error:
            raise ModelError(
                f"{layout.owner} raised {explain(error)} on the truth's way to time {time:g}."
            ) from error
        if not all_finite(state):
            raise DivergenceError(
                f"The truth is not finite at time {time:g}. Shorten the model's dt, or check its start."
            )
        if self.hidden is not None:
            self._save_hidden([], time)
        self.ensemble = Ensemble(self._constrained(state))
        self.time = time
        return self.ensemble


def _through_windows(
    truth: _Truth,
    operator: ObservationOperator,
    error: ErrorLaw,
    times: Array,
    span: Any,
    statistic: Any,
) -> tuple[Array, Array]:
    """The true states and readings, gathered as a run gathers them."""
    sensing = operator_at(operator, truth.model, truth.time)
    count = predictions(truth.layout, sensing, truth.without_gaps(truth.ensemble.members)).shape[1]
    # Any values can stand in for those to come, since all are marked as wanted.
    planned = Observations(times, np.ones((len(times), count)), span=span, statistic=statistic)
    planned.operator = operator
    planned.error = error
    spans = Spans(planned)
    check_spans(spans, truth, None)
    everything = np.ones(count, bool)
    rows = (row._replace(wanted=everything) for row in schedule(Part(planned, None)))
    windows = (Window(row.time, [row], spans.open_in(row.time, row.time)) for row in rows)
    pairs = [(truth.ensemble.members, values) for _, values, _ in forecasts(truth, windows)]
    states, exact = zip(*pairs, strict=True)
    return np.vstack(states), np.vstack(exact)


def _with_errors(
    truth: _Truth,
    operator: ObservationOperator,
    error: ErrorLaw,
    times: Array,
    spans: Array | None,
    member: Array,
    exact: Array,
    rng: np.random.Generator,
) -> Array:
    layout = truth.layout

    def sampled(law: ErrorLaw, values: Array) -> Array:
        given = law_given(law, layout.parameters_of(member))
        return with_periods(layout, operator, given, values.shape[1]).sample(values, rng)

    if law_at(error, truth.model, times[0]) is error:
        return sampled(error, exact)
    rows = zip(
        times.tolist(), np.broadcast_to(0.0 if spans is None else spans, exact.shape), strict=True
    )
    laws = (law_at(error, truth.model, time, lengths) for time, lengths in rows)
    return np.vstack([sampled(law, row[None]) for law, row in zip(laws, exact, strict=True)])


def _first_state(layout: Layout, model: ForecastModel, start: ArrayLike) -> Array:
    """(1, size): a whole member, with placeholders for its outputs and with unperturbed forcing."""
    values = as_floats(start, "start")
    if values.shape == (model.size,) and np.isnan(values).any():  # those cells join the mask
        values = whole_member.masked_prior(layout, [values, values]).members[0]
    values = layout.masked(as_vector(values, "start", model.size))
    outputs = np.ones(layout.observable - layout.own)
    neutral = [perturbation.neutral for perturbation in layout.perturbations]
    return np.concatenate([values[: layout.own], outputs, values[layout.own :], neutral])[None]
