"""Models given by their tendency."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.forcing import names_read, unnoted
from dafilter._core.model import AdditiveNoiseModel, require_forecast, steps_between
from dafilter._numerics.constants_in import Constants
from dafilter._numerics.runge_kutta import Integrator, integrator_for
from dafilter._support.arguments import Array, as_floats, as_number
from dafilter._support.clock import Clock
from dafilter._support.errors import InputError, ModelError, listing
from dafilter._support.registry import explain

_NO_FORCING = np.zeros((0, 4, 0))
# The stages' times in a step. The ends lie just inside it, so that they see its own held forcing.
_STAGES = np.array([1e-7, 0.5, 0.5, 1 - 1e-7])


class ODEModel(AdditiveNoiseModel):
    """dx/dt = tendency(x, t, p), integrated by compiled fourth-order Runge-Kutta.

    A subclass sets `names` or `size`, lists its `parameters` with their defaults, and writes
    the static method `tendency`.

    Args:
        dt: the longest step; by default the class's, which is 0.01 unless it sets one. A forecast
            is cut into equal steps that land on its end.
        noise: variance per unit of model time.
        **parameters: values in place of the defaults.
    """

    dt: float = 0.01
    _last: tuple[object, Integrator, Array, Constants] | None = None

    def __init__(
        self, *, dt: float | None = None, noise: ArrayLike | None = None, **parameters: float
    ) -> None:
        super().__init__(noise=noise, **parameters)
        self.dt = as_number(self.dt if dt is None else dt, "dt", above=0)

    @staticmethod
    @abstractmethod
    def tendency(x: Array, t: float, p: Any) -> ArrayLike:
        """dx/dt of one state (d,), as a tuple or an array. `p.name` is a parameter or a forcing."""

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        states = np.array(as_floats(members, "members"), order="C")
        require_forecast(self, states, t0, t1)
        if t1 > t0:
            steps = steps_between(t0, t1, self.dt)
            dt = (t1 - t0) / steps
            forcing = _NO_FORCING
            if self.forcing is not None:
                series = self.forcing.at(t0 + dt * (np.arange(steps)[:, None] + _STAGES))
                forcing = np.stack(list(unnoted(series).values()), axis=-1)
            integrate, table = self._prepared(states, t0)
            integrate(states, float(t0), dt, steps, table, forcing)
        return states

    def _prepared(self, states: Array, t0: float) -> tuple[Integrator, Array]:
        """The integrator, and a row for each member: its parameters, then room for the forcing."""
        key = states.shape, self.forcing, [*self.parameters.items()]
        is_shared = not any(isinstance(value, np.ndarray) for value in self.parameters.values())
        if is_shared and self._last is not None and self._last[0] == (key, self._last[3].now()):
            return self._last[1], self._last[2].copy()
        constants = Constants(type(self).tendency)
        frozen = constants.now()
        constants.refresh_helpers()
        driven = {} if self.forcing is None else unnoted(self.forcing.at(t0))
        names_read(self.forcing).update(driven.keys() & constants.words)
        fixed = {name: value for name, value in self.parameters.items() if name not in driven}
        values = fixed | driven or {"_": 0.0}
        table = np.empty((len(states), len(values)))
        for column, value in enumerate(values.values()):
            table[:, column] = value
        record = np.dtype([(name, np.float64) for name in values])
        self._try_tendency(states[0], t0, table[0].view(record).view(np.recarray)[0])
        integrate = integrator_for(type(self).tendency, record, frozen)
        if is_shared:
            self._last = (key, frozen), integrate, table, constants
        return integrate, table

    def _for_run(self, clock: Clock | None, start: float, end: float) -> Self:
        for name in vars(self).keys() & self.parameters.keys():
            if not np.array_equal(vars(self)[name], self.parameters[name]):
                raise InputError(
                    f"The attribute {name} has no effect. Set parameters[{name!r}] instead."
                )
        return super()._for_run(clock, start, end)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}  # compiled code does not travel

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
        if shape != (self.size,):
            raise ModelError(f"{name} returned shape {shape}. Return {self.size} number(s).")
        if not np.array_equal(trial, state, equal_nan=True):
            raise ModelError(f"{name} changed x. Leave it alone and return a new array.")
