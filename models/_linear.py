"""A linear model, for which the Kalman filter is exact."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from dafilter._core.error_law import has_auto
from dafilter._core.forcing import Forcing, breakpoints_of
from dafilter._core.model import STEP_SLACK, require_forecast
from dafilter._forecasting.additive_noise import AdditiveNoiseModel, Propagate
from dafilter._numerics.covariance import Covariance
from dafilter._support.arguments import Array, as_finite, as_floats, as_number, as_vector
from dafilter._support.errors import DafilterWarning, InputError, require_known
from dafilter.models._linear_noise import ContinuousProcess, process_behind


class LinearModel(AdditiveNoiseModel):
    """x ← matrix · x + control · forcing + noise, once every `dt`.

    The noise of earlier steps is carried through the later ones, so a gap gives exactly what its
    steps would. A fraction of a step uses that power of the matrix, and the noise of the
    continuous process whose whole steps these are. So it does not matter where a run stops.

    Args:
        matrix: (d, d), one step.
        dt: the length of a step.
        noise: variance per unit of model time; a number, (d,), (d, d) or "auto".
        control: (d, m), for the m series of the forcing in their order; or each one's name → its
            column (d,). A step takes their values at its start. A held value that changes inside
            a step acts for its own part of it.
    """

    _has_warned = False

    def __init__(
        self,
        matrix: ArrayLike,
        *,
        dt: float = 1.0,
        noise: ArrayLike = 0.0,
        control: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        super().__init__(noise=noise)
        self.matrix = np.array(as_finite(matrix, "matrix"), ndmin=2)
        self.size = len(self.matrix)
        if self.matrix.shape != (self.size, self.size):
            raise InputError(f"matrix has shape {self.matrix.shape}. Give a square matrix.")
        self.dt = as_number(dt, "dt", above=0)
        if not has_auto(noise):
            self._noise_rate().require_size(self.size, "state components")
        self._inputs, self._control = None, None
        if isinstance(control, Mapping):
            self._inputs = list(control)
            control = np.transpose(
                [as_vector(x, f"control.{k}", self.size) for k, x in control.items()]
            )
        if control is not None:
            self._control = np.array(as_finite(control, "control"), ndmin=1)
            if self._control.ndim > 2 or len(self._control) != self.size:
                raise InputError(f"control needs a row for each of the {self.size} components.")
            self._control = self._control.reshape(self.size, -1)

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        states = as_floats(members, "members")
        require_forecast(self, states, t0, t1)
        moved = np.asarray(states.dot(self._transition(t1 - t0)))
        return moved if self._control is None else moved + self._driven(self._control, t0, t1)

    def _quick_propagate(self, members: Array, time: float) -> Propagate | None:
        if not self._keeps(LinearModel.propagate) or self._control is not None:
            return None
        transition = functools.lru_cache(self._transition)
        return lambda members, t0, t1: members.dot(transition(t1 - t0))

    def _transition(self, elapsed: float) -> Array:
        """Transposed, since the members are rows."""
        steps, fraction = self._split(elapsed)
        transition = np.linalg.matrix_power(self.matrix, steps)
        if fraction:
            transition = self._part_of_a_step(fraction, self.matrix) @ transition
        return transition.T

    def _driven(self, control: Array, t0: float, t1: float) -> Array:
        """Where the forcing alone takes a state that starts at zero."""
        known = list(self.forcing.series) if self.forcing else []
        if not self.forcing or len(names := self._inputs or known) != control.shape[1]:
            raise InputError(
                f"control has {control.shape[1]} column(s), but the forcing has {len(known)} series. "
                "Give the model one for each."
            )
        require_known("forcing", names, known)
        state = np.zeros((1, self.size))
        if not any(self._split(t1 - t0)):
            return state
        edges, times = self._held_inputs(self.forcing, t0, t1)
        series = self.forcing.at(times)
        columns = [series[name].reshape(len(times), -1) for name in names]  # perturbed: by member
        inputs = np.stack(np.broadcast_arrays(*columns), axis=-1)
        state = state.repeat(inputs.shape[1], axis=0)
        # For a part of a step, the inputs are further components that stay as they are.
        augmented = np.eye(self.size + len(names))
        augmented[: self.size] = np.hstack([self.matrix, control])
        for held, length in zip(inputs, np.diff(edges).tolist(), strict=True):
            steps, fraction = self._split(length)
            for _ in range(steps):
                state = state @ self.matrix.T + held @ control.T
            if fraction:
                part = self._part_of_a_step(fraction, augmented)[: self.size]
                state = np.hstack([state, held]) @ part.T
        return state

    def _held_inputs(self, forcing: Forcing, t0: float, t1: float) -> tuple[Array, Array]:
        """The edges of the stretches over which the inputs are held, and when each reads them."""
        if not self._is_divisible():
            steps, fraction = self._split(t1 - t0)
            starts = t0 + self.dt * np.arange(steps + bool(fraction))
            return np.append(starts, t1), starts
        if forcing.interpolation == "previous":
            starts = np.append(t0, breakpoints_of(forcing, t0, t1))
            return np.append(starts, t1), starts
        # The steps count from the forcing's first time, so that a stop inside one moves none.
        first = math.floor((t0 - forcing.times[0]) / self.dt + STEP_SLACK)
        stop = math.ceil((t1 - forcing.times[0]) / self.dt - STEP_SLACK)
        starts = forcing.times[0] + self.dt * np.arange(first, max(stop, first + 1))
        return np.concatenate([[t0], starts[1:], [t1]]), starts

    def _is_divisible(self) -> bool:
        return _has_real_powers(self.matrix.tobytes(), self.size)

    def _reads_time(self) -> bool | None:
        return False if type(self).propagate is LinearModel.propagate else None

    def _stride(self) -> tuple[float | None, int]:
        return self.dt, int(self._is_divisible())

    def _split(self, elapsed: float) -> tuple[int, float]:
        steps = elapsed / self.dt
        if abs(steps - round(steps)) < STEP_SLACK:
            return round(steps), 0.0
        return int(steps), steps % 1

    def _part_of_a_step(self, fraction: float, matrix: Array) -> Array:
        power = _power(matrix.tobytes(), len(matrix), round(fraction, 13))
        if not abs(power.imag).max() <= 1e-9 * abs(power).max():
            raise InputError(
                f"This matrix has no real power {fraction:g}, so the model cannot stop between "
                f"steps. Observe at multiples of dt = {self.dt:g}."
            )
        return np.asarray(power.real)

    def _noise_over(self, elapsed: float) -> tuple[Covariance, float]:
        rate = self._noise_rate()
        steps, fraction = self._split(elapsed)
        if rate.is_zero or (steps <= 1 and not fraction):
            return rate, elapsed
        total = np.zeros_like(self.matrix)
        transition, gathered = self.matrix, rate.matrix(self.size) * self.dt
        while steps:  # by doubling, so that a long gap costs little
            if steps % 2:
                total = transition @ total @ transition.T + gathered
            steps //= 2
            gathered = transition @ gathered @ transition.T + gathered
            transition = transition @ transition
        if fraction:
            last = self._part_of_a_step(fraction, self.matrix)
            total = last @ total @ last.T + self._noise_of_part(rate, fraction)
        return Covariance((total + total.T) / 2, "The noise gathered over the forecast"), 1.0

    def _noise_of_part(self, rate: Covariance, fraction: float) -> Array:
        of_a_step = rate.matrix(self.size) * self.dt
        process = _process(self.matrix.tobytes(), of_a_step.tobytes(), self.size)
        if process is not None:
            return process.noise_over(fraction)
        if not self._has_warned:
            warnings.warn(
                "No continuous process has this matrix and this noise, so a part of a step gets its "
                "share of the noise, and the spread depends on where the run stops. Observe at "
                f"multiples of dt = {self.dt:g}, or give the noise of a continuous process.",
                DafilterWarning,
                stacklevel=2,
            )
            self._has_warned = True
        return of_a_step * fraction


@functools.lru_cache(maxsize=8)
def _has_real_powers(matrix: bytes, size: int) -> bool:
    values = np.linalg.eigvals(np.frombuffer(matrix).reshape(size, size))
    return not ((values.imag == 0) & (values.real <= 1e-12)).any()


@functools.lru_cache(maxsize=8)
def _process(matrix: bytes, noise: bytes, size: int) -> ContinuousProcess | None:
    if not _has_real_powers(matrix, size):
        return None
    shape = size, size
    return process_behind(np.frombuffer(matrix).reshape(shape), np.frombuffer(noise).reshape(shape))


@functools.lru_cache(maxsize=32)
def _power(matrix: bytes, size: int, fraction: float) -> Array:
    """It is slow, and a span asks for the same few again and again."""
    return scipy.linalg.fractional_matrix_power(np.frombuffer(matrix).reshape(size, size), fraction)
