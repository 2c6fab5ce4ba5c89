"""The forecast interface."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.ensemble import Ensemble
from dafilter._core.forcing import Forcing, forcing_for_run, names_read, perturbed_by
from dafilter._geometry.grid import grid_of
from dafilter._geometry.space import Space
from dafilter._support.arguments import Array, as_floats, as_number
from dafilter._support.clock import Clock, Time
from dafilter._support.errors import InputError, ModelError, unknown
from dafilter._support.settings import Configured, constructor_arguments

Model = TypeVar("Model", bound="ForecastModel")
Limits = tuple[float | None, float | None]
AddNoise = Callable[[Array, float, np.random.Generator], Ensemble]  # for so long a forecast
QuickForecast = Callable[[Array, float, float, np.random.Generator], Array]  # as `advance`
STEP_SLACK = 1e-6  # of a step, so that rounding does not turn 25 steps into 26


class ForecastModel(Configured, ABC):
    """Moves an ensemble forward in time. A subclass sets `size` or `names`, and writes `advance`.

    Args:
        **parameters: values in place of the defaults in `parameters`.

    Attributes:
        names: one for each component, or with `grid` one for each field.
        units: one for the whole state, or one for each name, and then for each output.
        grid: axis name → its values, or (values, units). The state holds each field in turn,
            flattened with the last axis fastest. Or an xarray Dataset of one state, whose variables
            may each have their own coordinates, and NaN where they are masked.
        masked_cells: true for cells that are no part of the analysis, such as land. It has the shape
            of the state, or broadcasts to each field. So are cells that the prior has as NaN.
        positions: (d,) or (d, axes), or a `Space` for a ring or a sphere. By default the grid's.
        bounds: name or index → (lowest, highest), with None for no limit; or one pair for all.
        log_transform: names or indices of positive components that are updated as logarithms,
            or True for all.
        periodic_range: name or index → (start, end) of a component that wraps round, such as
            (0, 360) for a heading.
        constant_sum: "a + b + c" → the total of those components; with `grid`, at each point.
        whole_numbers: names or indices of components that count things, or True for all. The prior,
            each forecast and each analysis are rounded there.
        output_names: of numbers that the model gives but does not take, such as a discharge. It
            returns them after the state. They can be observed, and are stored like components.
        parameters: name → value. While one is being estimated, it is an array (N,).
        forcing: series that drive the model.
        initial_state: (d,), a sensible state; the default mean of a case's prior.
        has_diagnostic_outputs: the outputs follow from the state alone, so that a forecast over no
            time gives them. They can then be observed at the prior's own time.
        has_hidden_state: the model remembers something that the state does not hold. One that
            writes `save_member` and `restore_member` need not say so.
        time_origin: in a run with dates, the date of model time 0. State it if the model reads the
            time itself, as for a season. By default it is the first observation's date. It is in
            UTC unless it has an offset, as "2024-01-01T00:00+01:00" has, whatever the data's zone.
    """

    names: Sequence[str] | None = None
    units: Sequence[str] | str | None = None
    grid: Mapping[Any, Any] | None = None
    masked_cells: ArrayLike | None = None
    positions: Space | ArrayLike | None = None
    bounds: Mapping[str | int, Limits] | Limits | None = None
    log_transform: Sequence[str | int] | bool = False
    periodic_range: Mapping[str | int, tuple[float, float]] | None = None
    constant_sum: Mapping[str, float] | None = None
    whole_numbers: Sequence[str | int] | bool = False
    output_names: Sequence[str] = ()
    has_diagnostic_outputs: bool = False
    parameters: Mapping[str, Any] = {}
    forcing: Forcing | None = None
    initial_state: ArrayLike | None = None
    has_hidden_state: bool = False
    time_origin: Time = None
    _run_clock: Clock | None = None
    _is_stored = False  # it only describes fields in files or a Dataset, which may be huge
    _renews_hidden_state = False  # `_for_run` gives each run a hidden state of its own

    def __init_subclass__(cls, **keys: Any) -> None:
        super().__init_subclass__(**keys)
        if "save_member" in vars(cls) and "has_hidden_state" not in vars(cls):
            cls.has_hidden_state = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls, *args, **kwargs)
        if isinstance(cls.parameters, Mapping):  # a change to one model must not reach the others
            model.parameters = dict(cls.parameters)
        return model

    def __init__(self, **parameters: float) -> None:
        if not parameters:
            return
        unexpected = parameters.keys() - self.parameters.keys()
        if unexpected:
            accepted = [*self.parameters, *constructor_arguments(type(self))]
            raise unknown("argument", min(unexpected), accepted)
        values = {name: as_number(value, name) for name, value in parameters.items()}
        self.parameters = {**self.parameters, **values}

    @functools.cached_property
    def size(self) -> int:
        """d, the length of a state. It follows from `names` and `grid` unless it is set."""
        if self.names is None and self.grid is None:
            raise InputError(f"{type(self).__name__} needs `size` or `names`. Set one.")
        grid = grid_of(self.grid, self.names)
        if grid is not None:
            return sum(grid.counts)
        if self.names is None or isinstance(self.names, str):
            return 1
        return len(self.names)

    @abstractmethod
    def advance(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Array:
        """Forecast the members, noise included.

        Args:
            members: (N, d), one state in each row. Leave them unchanged.
            t0, t1: the model times at which the forecast starts and ends.
            rng: the only source of random numbers.

        Returns:
            The members (N, d) at `t1`, followed by any outputs.
        """

    def forecast(self, members: Array, t0: float, t1: float, rng: np.random.Generator) -> Ensemble:
        """`advance`, with whatever the model can tell about its noise.

        Args:
            members, t0, t1, rng: as for `advance`.

        Returns:
            An `Ensemble`.
        """
        return Ensemble(checked_states(self, self.advance(members, t0, t1, rng), members))

    def date_at(self, time: float) -> Any:
        """The calendar date of a model time, in a run with dates.

        Args:
            time: such as the `t0` of a forecast.

        Returns:
            A `datetime.datetime` in UTC, without a zone; in another calendar, a `cftime.datetime`.
        """
        if self._run_clock is None:
            raise InputError(
                f"{type(self).__name__} asks for a date, but the run's times are numbers. Give the "
                "observations dates, or let the model count from a date of its own."
            )
        date = self._run_clock.dates(np.array([time], float))[0]
        return date.item() if isinstance(date, np.datetime64) else date

    def save_member(self, member: int) -> Any:
        """What the model remembers of one member beside its state. It is called after each forecast.

        Args:
            member: the row of that member, from 0.

        Returns:
            Bytes, numbers or an array, or a table of those by name. They go into checkpoints.
        """
        raise NotImplementedError

    def restore_member(self, member: int, saved: Any) -> None:
        """Make a member remember this, and nothing else. It is called before each forecast.

        Args:
            member: the row of that member, from 0.
            saved: what `save_member` gave, perhaps for another member. None means a new start.
        """
        raise NotImplementedError

    def _without_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Array:
        """The forecast without its noise, if the model keeps the two apart; else with it."""
        return self.forecast(members, t0, t1, rng).members

    def _noise_apart(self) -> tuple[Self, AddNoise]:
        """The model without any noise that it adds at a forecast's end, and what adds that."""
        return self, lambda members, elapsed, rng: Ensemble(members)

    def _quick_forecast(self, members: Array, time: float) -> QuickForecast | None:
        """`advance` for members like these, without its checks. None if it has any other effect."""
        return None

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        """The model as one run uses it. Raises now if it cannot cover that span."""
        set_clock(self, clock)
        if self.forcing is None:
            return self
        model = copy.copy(self)
        model.forcing = forcing_for_run(self.forcing, clock, start, end)
        return model

    def _with_own_hidden_state(self) -> Self:
        """The model for a run on the side, such as a twin's truth, that must leave no trace."""
        if not self.has_hidden_state or self._renews_hidden_state:
            return self
        if type(self).restore_member is not ForecastModel.restore_member:
            return self  # each run puts its own hidden state back before a forecast
        try:
            return copy.deepcopy(self, {id(self.forcing): self.forcing})
        except Exception as error:
            raise InputError(
                f"{type(self).__name__} keeps hidden state, so this needs a copy of it, but it cannot "
                f"be copied ({error}). Give it a `__deepcopy__` method that starts a new instance."
            ) from error

    def _stride(self) -> tuple[float | None, int]:
        """How to integrate an observation over a span.

        Returns:
            The model's time step, if it has one. And how many steps may be taken at once, because
            the model can stop anywhere within them; or 0 if it cannot.
        """
        dt = getattr(self, "dt", None)
        if isinstance(dt, numbers.Real) and float(dt) > 0:
            return float(dt), 0
        return None, 0

    def _reads_time(self) -> bool | None:
        """Whether a forecast depends on when it starts, apart from its forcing. None if not known."""
        return None

    def _remarks(self) -> list[str]:
        """What `dafilter check` should tell of how it is run."""
        return []

    def _spread_over(self, pool_for: Callable[[ForecastModel], Any]) -> Self:
        """A copy whose forecasts run on workers."""
        raise InputError(
            f"{type(self).__name__} draws for all members from one generator, so workers would change "
            "its result. Write it as a MemberModel or an AdditiveNoiseModel, or leave out `workers`."
        )

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        """A copy with these values, which may be arrays (N,), for parameters and perturbations."""
        model = copy.copy(self)
        model.parameters = {**self.parameters, **values}
        if self.forcing is not None:
            model.forcing = perturbed_by(self.forcing, model.parameters)
        return model

    def _take_over(self, used: Self) -> None:
        """Keep the hidden state that a copy from `_with_parameters` has assigned to itself."""
        if self.has_hidden_state:
            kept = vars(used).keys() - {"parameters", "forcing", "member_index"}
            vars(self).update({name: vars(used)[name] for name in kept})


# The driver's side of the hooks above, which are no part of a model's public interface.


def for_run(model: Model, clock: Clock | None, start: float, end: float) -> Model:
    return model._for_run(clock, start, end)


def set_clock(model: ForecastModel, clock: Clock | None) -> None:
    """No copy is made for this, since a user may read from the model what it has noted in a run."""
    if model._run_clock is not clock:
        vars(model)["_run_clock"] = clock


def take_over(model: Model, used: Model) -> None:
    if used is not model:
        model._take_over(used)


def with_own_hidden_state(model: Model) -> Model:
    return model._with_own_hidden_state()


def runs_share_hidden_state(model: ForecastModel) -> bool:
    return model.has_hidden_state and not model._renews_hidden_state


def is_stored(model: ForecastModel) -> bool:
    return model._is_stored


def forcing_read_by(model: ForecastModel) -> set[str]:
    return names_read(model.forcing)


def stride_of(model: ForecastModel) -> tuple[float | None, int]:
    return model._stride()


def outputs_of(model: ForecastModel) -> list[str]:
    names = model.output_names
    return [names] if isinstance(names, str) else list(names)


def reads_time(model: ForecastModel) -> bool | None:
    return model._reads_time()


def remarks_on(model: ForecastModel) -> list[str]:
    return model._remarks()


def without_noise(
    model: ForecastModel, members: Array, t0: float, t1: float, rng: np.random.Generator
) -> Array:
    return model._without_noise(members, t0, t1, rng)


def quick_forecast_of(model: ForecastModel, members: Array, time: float) -> QuickForecast | None:
    return model._quick_forecast(members, time)


def noise_apart(model: Model) -> tuple[Model, AddNoise]:
    return model._noise_apart()


def spread_over(model: Model, pool_for: Callable[[ForecastModel], Any]) -> Model:
    return model._spread_over(pool_for)


def with_parameters(model: Model, values: Mapping[str, Any]) -> Model:
    return model._with_parameters(values)


def checked_states(model: ForecastModel, result: ArrayLike, members: Array) -> Array:
    """What the model returned for these `members`, if it has the right shape."""
    outputs = outputs_of(model) if len(model.output_names) else ()
    shape = getattr(result, "shape", None)
    wanted = (len(members), members.shape[1] + len(outputs))
    if shape != wanted:
        returned = type(result).__name__ if shape is None else f"shape {shape}"
        remedy = f"shape {wanted}, with the outputs last" if outputs else "the same shape"
        raise ModelError(
            f"{type(model).__name__} returned {returned} for members of shape {members.shape}. "
            f"Return an array of {remedy}, one member a row."
        )
    return as_floats(result, "The model's result")


def require_forecast(model: ForecastModel, members: Array, t0: float, t1: float) -> None:
    """Refuse a request that compiled code would get wrong without a word."""
    if members.ndim != 2 or members.shape[1] != model.size:
        raise InputError(
            f"The members have shape {members.shape}, but {type(model).__name__} has "
            f"{model.size} components. Give an array of shape (members, {model.size})."
        )
    if not 0 <= t1 - t0 < math.inf:
        raise InputError(f"Cannot forecast from time {t0:g} to {t1:g}. Time must run forward.")


def steps_between(t0: float, t1: float, dt: float) -> int:
    """How many equal steps of at most `dt` land on `t1`."""
    steps = (t1 - t0) / dt
    if steps > 1e9:
        raise InputError(
            f"From time {t0:g} to {t1:g} is {steps:.1e} steps of dt = {dt:g}. Raise dt."
        )
    return max(1, math.ceil(steps - STEP_SLACK))


class MemberFailure(ModelError):
    """Some members failed. `forecast` holds the others, and NaN for these."""

    forecast: Ensemble
