"""A chaotic partial differential equation."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.model import require_forecast, steps_between
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._geometry.space import Space
from dafilter._support.arguments import Array, as_count, as_floats, as_number
from dafilter._support.capacity import require_room_for_ensemble

Modes = NDArray[np.complex128]


class KuramotoSivashinsky(AdditiveNoiseModel):
    """Flame fronts on a ring: uₜ = −u uₓ − uₓₓ − uₓₓₓₓ.

    It is solved spectrally, with the ETDRK4 of Cox and Matthews (2002). Positions, and so the
    localisation, count grid points.

    Args:
        size: grid points.
        length: of the ring.
        dt: the longest step.
        noise: variance per unit of model time.
    """

    def __init__(
        self,
        size: int = 128,
        *,
        length: float = 32 * math.pi,
        dt: float = 0.5,
        noise: ArrayLike = 0.0,
    ) -> None:
        super().__init__(noise=noise)
        self.size = as_count(size, "size", least=4)
        self.length, self.dt = as_number(length, "length", above=0), as_number(dt, "dt", above=0)
        require_room_for_ensemble(32, self.size)  # for the coefficients
        self.positions = Space(np.arange(self.size), period=self.size)

    @functools.cached_property
    def initial_state(self) -> Array:  # type: ignore[override]
        """A point on the attractor, reached from Kassam and Trefethen's (2005) start."""
        angle = 2 * np.pi * np.arange(1, self.size + 1) / self.size
        return self.propagate((np.cos(angle) * (1 + np.sin(angle)))[None], 0, 150)[0]

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        states = as_floats(members, "members")
        require_forecast(self, states, t0, t1)
        steps = steps_between(t0, t1, self.dt)
        dt = float(f"{(t1 - t0) / steps:.13g}")  # so that rounding does not defeat the cache
        slope, whole, half, midway, first, middle, last = _coefficients(self.size, self.length, dt)

        def advection(modes: Modes) -> Modes:
            return slope * np.fft.rfft(np.fft.irfft(modes, self.size) ** 2)

        v = np.fft.rfft(states)
        for _ in range(steps):
            at_start, decayed = advection(v), half * v
            a = decayed + midway * at_start
            at_a = advection(a)
            at_b = advection(decayed + midway * at_a)
            at_c = advection(half * a + midway * (2 * at_b - at_start))
            v = whole * v + first * at_start + middle * (at_a + at_b) + last * at_c
        return np.fft.irfft(v, self.size)


@functools.lru_cache(maxsize=16)
def _coefficients(size: int, length: float, dt: float) -> tuple[Modes, ...]:
    waves = 2 * np.pi / length * np.arange(size // 2 + 1)
    growth = dt * (waves**2 - waves**4)
    waves[-1] *= size % 2  # the shortest wave of an even grid has no derivative
    # Averaging over a circle about each point avoids the cancellation near zero.
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    weights = (
        (np.exp(z / 2) - 1) / z,
        (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
        2 * (np.exp(z) * (z - 2) + 2 + z) / z**3,
        (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
    )
    real = np.exp(growth), np.exp(growth / 2), *(dt * w.mean(axis=1).real for w in weights)
    return -0.5j * waves, *(values.astype(np.complex128) for values in real)
