"""Models given by their tendency."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.arguments import Array, as_floats, as_number
from dafilter._core.errors import InputError, ModelError, unknown
from dafilter._core.model import AdditiveNoiseModel, require_forecast
from dafilter._core.runge_kutta import integrator_for


class ODEModel(AdditiveNoiseModel):
    """dx/dt = tendency(x, t, p), integrated by compiled fourth-order Runge-Kutta.

    A subclass sets `names` or `size`, lists its `parameters` with their defaults, and writes
    the static method `tendency`.

    Args:
        dt: the longest step. A forecast is cut into equal steps that land on its end.
        noise: variance per unit of model time.
        **parameters: values in place of the defaults.
    """

    dt: float = 0.01
    _table: tuple[object, NDArray[np.void]] | None = None

    def __init__(
        self, *, dt: float | None = None, noise: ArrayLike | None = None, **parameters: float
    ) -> None:
        super().__init__(noise=noise)
        self.dt = as_number(self.dt if dt is None else dt, "dt", above=0)
        if not hasattr(self, "size"):
            if self.names is None:
                raise InputError(f"{type(self).__name__} needs `names` or `size`. Set one.")
            self.size = len(self.names)
        for name in parameters.keys() - self.parameters.keys():
            raise unknown("argument", name, [*self.parameters, "dt", "noise"])
        given = {**self.parameters, **parameters}
        self.parameters = {name: as_number(value, name) for name, value in given.items()}

    @staticmethod
    @abstractmethod
    def tendency(x: Array, t: float, p: Any) -> ArrayLike:
        """dx/dt for one state `x` (d,), as a tuple or an array. Parameters are `p.name`."""

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        states = np.array(as_floats(members, "members"), order="C")
        require_forecast(self, states, t0, t1)
        if t1 > t0:
            # Rounding must not turn 25 steps into 26, even late in a long run.
            steps = max(1, int(np.ceil((t1 - t0) / self.dt - 1e-6)))
            table = self._parameter_table(states, t0)
            integrate = integrator_for(type(self).tendency, table.dtype)
            integrate(states, float(t0), (t1 - t0) / steps, steps, table.view(np.float64))
        return states

    def _parameter_table(self, states: Array, t0: float) -> NDArray[np.void]:
        """One record of parameters for each member."""
        key = len(states), self.size, tuple(self.parameters.items())
        if self._table is None or self._table[0] != key:
            fields = [(name, np.float64) for name in self.parameters] or [("_", np.float64)]
            table = np.zeros(len(states), fields)
            for name, value in self.parameters.items():
                table[name] = value
            self._try_tendency(states[0], t0, table.view(np.recarray)[0])
            self._table = key, table
        return self._table[1]

    def _try_tendency(self, state: Array, t: float, parameters: Any) -> None:
        """Compiled code checks no index, so the first call is made in Python."""
        trial = state.copy()
        name = f"{type(self).__name__}.tendency"
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(type(self).tendency(trial, t, parameters))
        except Exception as error:
            raise ModelError(
                f"{name} raised {type(error).__name__}: {error}. It must be a @staticmethod "
                f"that takes (x, t, p), where x has {self.size} components."
            ) from error
        if shape != (self.size,):
            raise ModelError(f"{name} returned shape {shape}. Return {self.size} number(s).")
        if not np.array_equal(trial, state, equal_nan=True):
            raise ModelError(f"{name} changed x. Leave it alone and return a new array.")
