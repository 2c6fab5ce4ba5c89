"""Models given by their tendency."""

from __future__ import annotations

import dis
import functools
import inspect
import itertools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.auto import not_learned_here
from dafilter._core.ensemble import Ensemble
from dafilter._core.error_law import has_auto
from dafilter._core.forcing import (
    CHOSEN,
    breakpoints_of,
    changes_of,
    names_read,
    perturbed_by,
    unnoted,
)
from dafilter._core.model import (
    STEP_SLACK,
    AddNoise,
    ForecastModel,
    outputs_of,
    require_forecast,
    steps_between,
)
from dafilter._forecasting.additive_noise import AdditiveNoiseModel, Propagate
from dafilter._numerics.constants_in import Constants
from dafilter._numerics.covariance import Covariance
from dafilter._numerics.runge_kutta import (
    Integrator,
    evaluator_for,
    for_python,
    integrator_for,
    is_compiled,
)
from dafilter._support.arguments import Array, as_floats, as_number
from dafilter._support.clock import Clock
from dafilter._support.errors import InputError, ModelError, listing
from dafilter._support.registry import explain

_FLOAT_ALONE = {float}
_NOTHING = np.zeros((0, 0, 0))
_KICKS = " kicks"  # they travel to a worker among the parameters
_KICKS_AT_ONCE = 1_000_000  # values
_STEPS_IN_A_STRIDE = 8  # about as many as the quadrature over a span has nodes
# Where in a step its four stages read the forcing. A held value is read in the middle, where no
# rounding of the time can give a neighbour's.
_STAGES = {"linear": np.array([0.0, 0.5, 0.5, 1.0]), "previous": np.full(4, 0.5)}


class _Code(NamedTuple):
    """A tendency as it was compiled."""

    integrate: Integrator
    record: np.dtype[np.void]
    constants: Constants
    frozen: object  # their values then


class ODEModel(AdditiveNoiseModel):
    """dx/dt = tendency(x, t, p), integrated by compiled fourth-order Runge-Kutta.

    A subclass sets `names` or `size`, lists its `parameters` with their defaults, and writes
    the static method `tendency`. With `output_names`, that returns the outputs after the slopes.

    Args:
        dt: the longest step; by default the class's, which is 0.01 unless it sets one. A forecast
            is cut into equal steps that land on its end, and on each time of the forcing.
        noise: variance per unit of model time, added once at the end of each forecast. Or "auto".
        continuous_noise: the same, but added at every step, so that the model damps or amplifies
            it. The variance after a gap then does not depend on how often the run stops.
        **parameters: values in place of the defaults.

    Example:
        >>> import dafilter as da
        >>> class Decay(da.ODEModel):
        ...     names, parameters = ("mass",), {"rate": 1.0}
        ...     @staticmethod
        ...     def tendency(x, t, p):
        ...         return (-p.rate * x[0],)
        >>> Decay(rate=2.0).propagate([[1.0]], 0, 1).round(3)
        array([[0.135]])
    """

    dt: float = 0.01
    continuous_noise: ArrayLike = 0.0
    _kicks = _NOTHING  # (steps + 1, N, d): this forecast's continuous noise

    has_diagnostic_outputs = True

    def __init__(
        self,
        *,
        dt: float | None = None,
        noise: ArrayLike | None = None,
        continuous_noise: ArrayLike | None = None,
        **parameters: float,
    ) -> None:
        super().__init__(noise=noise, **parameters)
        self.dt = as_number(self.dt if dt is None else dt, "dt", above=0)
        if continuous_noise is not None:
            self.continuous_noise = continuous_noise
        if not has_auto(self.continuous_noise):
            Covariance(self.continuous_noise, "continuous_noise")

    @staticmethod
    @abstractmethod
    def tendency(x: Array, t: float, p: Any) -> ArrayLike:
        """dx/dt, per unit of model time.

        Args:
            x: one state (d,).
            t: the model time.
            p: `p.name` is the value of a parameter or a forcing.

        Returns:
            The d slopes and then any outputs, as a tuple or an array.
        """

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        states = np.array(as_floats(members, "members"), order="C")
        require_forecast(self, states, t0, t1)
        if CHOSEN in self.parameters and np.ndim(self.parameters[CHOSEN]):
            return self._by_forcing_member(states, t0, t1)
        forcing_time = t1  # at which the outputs read the forcing
        if t1 > t0:
            segments = self._segments(t0, t1)
            forcing = changes = kicks = _NOTHING
            if self.forcing is not None:
                starts, lengths = _steps_in(segments)
                times = starts[:, None] + lengths[:, None] * _STAGES[self.forcing.interpolation]
                times = times.clip(t0, t1)
                series = unnoted(perturbed_by(self.forcing, {}).at(times))
                forcing = np.stack(list(series.values()), axis=-1)
                changes = changes_of(self.forcing, len(states))
                forcing_time = times[-1, -1]  # so that they see the held value that led to them
            code, table = self._prepared(states, t0)
            if len(self._kicks):
                states = states + self._kicks[0]
                kicks = np.ascontiguousarray(self._kicks[1:])
            code.integrate(states, segments, table, forcing, changes, kicks)
        if len(self.output_names):
            return self._followed_by_outputs(states, t1, forcing_time)
        return states

    def _quick_propagate(self, members: Array, time: float) -> Propagate | None:
        if not self._keeps(ODEModel.propagate) or self._has_continuous_noise():
            return None
        code, table = self._prepared(members, time)
        if not is_compiled(code.integrate):  # a tendency in plain Python may do anything
            return None

        def propagate(members: Array, t0: float, t1: float) -> Array:
            states = members.copy()
            segments = self._segments(t0, t1)
            code.integrate(states, segments, table.copy(), _NOTHING, _NOTHING, _NOTHING)
            return states

        return propagate

    def _by_forcing_member(self, states: Array, t0: float, t1: float) -> Array:
        """The compiled loop takes one forcing, so the members that share one go through it together."""
        chosen = self.parameters[CHOSEN]
        result = np.empty((len(states), self.size + len(outputs_of(self))))
        for member in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == member)
            model = self._with_parameters(self._parameters_of(rows) | {CHOSEN: member})
            result[rows] = ODEModel.propagate(model, states[rows], t0, t1)
        return result

    def _followed_by_outputs(self, states: Array, time: float, forcing_time: float) -> Array:
        code, table = self._prepared(states, forcing_time)
        evaluate = evaluator_for(type(self).tendency, code.record, code.frozen)
        result = np.empty((len(states), self.size + len(outputs_of(self))))
        evaluate(states, float(time), table, result)
        result[:, : self.size] = states  # in place of the slopes
        return result

    def _segments(self, t0: float, t1: float) -> Array:
        """Rows of (start, dt, count): equal steps from each breakpoint of the forcing to the next.

        A step across a breakpoint would take a short shower for a long one, or miss it.
        """
        steps = steps_between(t0, t1, self.dt)
        if self.forcing is None:
            return np.array((t0, (t1 - t0) / steps, steps), float, ndmin=2)
        edges = np.concatenate([[t0], breakpoints_of(self.forcing, t0, t1), [t1]])
        lengths = np.diff(edges)
        counts = np.ceil(lengths / self.dt - STEP_SLACK).clip(1)
        return np.column_stack([edges[:-1], lengths / counts, counts])

    def _forecast_with_noise(
        self, members: Array, t0: float, t1: float, rng: np.random.Generator
    ) -> Ensemble:
        """Half a step's noise comes before each step and half after it, which is Strang's splitting."""
        if not (t1 > t0 and self._has_continuous_noise()):
            return super()._forecast_with_noise(members, t0, t1, rng)
        require_forecast(self, members, t0, t1)
        rate = Covariance(self.continuous_noise, "continuous_noise")
        rate.require_size(self.size, "state components")
        starts, _ = _steps_in(self._segments(t0, t1))
        steps_at_once = max(1, _KICKS_AT_ONCE // members.size)
        model = self._with_parameters({})
        for start, end in itertools.pairwise([*starts[::steps_at_once].tolist(), t1]):
            _, lengths = _steps_in(self._segments(start, end))
            durations = (np.append(lengths, 0.0) + np.append(0.0, lengths)) / 2
            draws = rng.standard_normal((len(durations), len(members), self.size))
            model._kicks = rate.colour(draws * np.sqrt(durations)[:, None, None])
            members = model._dynamics(members[:, : self.size], start, end, rng)
        return Ensemble(self._with_noise(members, t1 - t0, rng).members)

    def _has_continuous_noise(self) -> bool:
        rate = self.continuous_noise
        if isinstance(rate, float):  # NumPy would take microseconds over a plain zero
            return rate != 0
        if has_auto(rate):
            raise not_learned_here("continuous_noise")
        return bool(np.any(rate))

    def _noise_apart(self) -> tuple[Self, AddNoise]:
        if self._has_continuous_noise():  # so no forecast is free of noise
            return ForecastModel._noise_apart(self)
        return super()._noise_apart()

    def _copy_without_noise(self) -> Self:
        quiet = super()._copy_without_noise()
        quiet.continuous_noise = 0.0
        return quiet

    def _parameters_of(self, members: Any) -> dict[str, Any]:
        parameters = super()._parameters_of(members)
        if len(self._kicks):
            return parameters | {_KICKS: self._kicks[:, members]}
        return parameters

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        model = super()._with_parameters({k: v for k, v in values.items() if k != _KICKS})
        model._kicks = values.get(_KICKS, _NOTHING)
        vars(model)["_codes"] = vars(self).setdefault("_codes", {})
        return model

    def _stride(self) -> tuple[float | None, int]:
        return self.dt, _STEPS_IN_A_STRIDE

    def _reads_time(self) -> bool | None:
        tendency = getattr(type(self).tendency, "py_func", type(self).tendency)
        if not inspect.isfunction(tendency) or tendency.__code__.co_argcount < 2:
            return None
        time = tendency.__code__.co_varnames[1]
        for instruction in dis.get_instructions(tendency):
            names = instruction.argval
            if type(names) is not tuple:  # one instruction may load two variables
                names = [names]
            if instruction.opcode in (*dis.haslocal, *dis.hasfree) and time in names:
                return True
        return False

    def _prepared(self, states: Array, t: float) -> tuple[_Code, Array]:
        """The compiled code, and a row for each member: its parameters, then the forcing."""
        values = self.parameters
        if self.forcing is not None:
            driven = unnoted(self.forcing.at(t))
            values = {name: x for name, x in values.items() if name not in driven} | driven
            values.pop(CHOSEN, None)
        values = values or {"_": 0.0}
        numbers = tuple(values.values())
        if self.forcing is None and _FLOAT_ALONE.issuperset(map(type, numbers)):
            table = _known_table(len(states), numbers).copy()  # a tendency may write to it
        else:
            table = _table_of(len(states), numbers)
        codes = vars(self).setdefault("_codes", {})  # a subclass need not call our __init__
        key = (self.size, *values)
        code = codes.get(key)
        if code is None or code.frozen != code.constants.now():
            record = np.dtype([(name, "f8") for name in values])
            code = self._compiled(record, states[0], t, table[0])
            codes[key] = code
        if self.forcing is not None:
            names_read(self.forcing).update(values.keys() & code.constants.words)
        return code, table

    def _compiled(self, record: np.dtype[np.void], state: Array, t: float, row: Array) -> _Code:
        """Try the tendency on one state and its row of parameters, and then compile it."""
        constants = Constants(type(self).tendency)
        frozen = constants.now()
        constants.refresh_helpers()
        self._try_tendency(state, t, row.view(for_python(record))[0])
        integrate = integrator_for(type(self).tendency, record, frozen)
        return _Code(integrate, record, constants, frozen)

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        # A parameter may have the name of one of the model's own attributes, such as `size`.
        for name in vars(self).keys() & self.parameters.keys() - {*dir(ODEModel), "size"}:
            if not np.array_equal(vars(self)[name], self.parameters[name]):
                raise InputError(
                    f"The attribute {name} has no effect. Set parameters[{name!r}] instead."
                )
        return super()._for_run(clock, start, end)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_codes": {}}  # compiled code does not travel

    def _try_tendency(self, state: Array, t: float, parameters: Any) -> None:
        """Compiled code checks no index, so the first call is made in Python."""
        trial = state.copy()
        name = f"{type(self).__name__}.tendency"
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(type(self).tendency(trial, t, parameters))
        except Exception as error:
            remedy = f"Fix it; x has {self.size} components."
            if error.__traceback__ and error.__traceback__.tb_next is None:  # it was never entered
                remedy = "It must be a @staticmethod that takes (x, t, p)."
            elif isinstance(error, AttributeError) and "record" in str(error):
                known = listing(key for key in parameters.dtype.names if key != "_") or "nothing"
                remedy = f"p holds {known}. Add others to `parameters`, or to the forcing."
            raise ModelError(f"{name} raised {explain(error)}. {remedy}") from error
        outputs = outputs_of(self)
        if shape != (self.size + len(outputs),):
            also = f", and then {listing(outputs)}" if outputs else ""
            raise ModelError(f"{name} returned shape {shape}. Return {self.size} number(s){also}.")
        if not np.array_equal(trial, state, equal_nan=True):
            raise ModelError(f"{name} changed x. Leave it alone and return a new array.")


def _table_of(members: int, values: tuple[Any, ...]) -> Array:
    """A column for each of the `values`, which is a number or has one for each member."""
    table = np.empty((members, len(values)))
    for column, value in enumerate(values):
        table[:, column] = value
    return table


_known_table = functools.lru_cache(maxsize=8)(_table_of)


def _steps_in(segments: Array) -> tuple[Array, Array]:
    """The start and the length of each step."""
    counts = segments[:, 2].astype(np.intp)
    lengths = segments[:, 1].repeat(counts)
    taken = np.arange(len(lengths)) - (counts.cumsum() - counts).repeat(counts)
    return segments[:, 0].repeat(counts) + taken * lengths, lengths
