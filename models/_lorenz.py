"""Lorenz's two chaotic test beds."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dafilter._forecasting.ode import ODEModel
from dafilter._geometry.space import Space
from dafilter._support.arguments import Array, as_count
from dafilter._support.capacity import require_room_for_ensemble


class Lorenz63(ODEModel):
    """Convection in three variables (Lorenz 1963). Its parameters are `sigma`, `rho`, `beta`."""

    names = ("x", "y", "z")
    parameters = {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3}

    @staticmethod
    def tendency(x: Array, t: float, p: Any) -> tuple[float, float, float]:
        return p.sigma * (x[1] - x[0]), x[0] * (p.rho - x[2]) - x[1], x[0] * x[1] - p.beta * x[2]


class Lorenz96(ODEModel):
    """Waves on a ring (Lorenz 1996). Its parameter is the forcing `F`.

    Args:
        size: points on the ring. Positions count them.
        F: the forcing. At 8 the model is chaotic.
    """

    parameters = {"F": 8.0}

    def __init__(
        self,
        size: int = 40,
        *,
        dt: float = 0.05,
        noise: ArrayLike = 0.0,
        continuous_noise: ArrayLike = 0.0,
        F: float = 8.0,
    ) -> None:
        self.size = as_count(size, "size")
        require_room_for_ensemble(2, self.size)
        self.positions = Space(np.arange(self.size), period=self.size)
        self.initial_state = np.eye(1, self.size)[0]  # a nudge away from rest
        super().__init__(dt=dt, noise=noise, continuous_noise=continuous_noise, F=F)

    @staticmethod
    def tendency(x: Array, t: float, p: Any) -> Array:
        d, forcing = len(x), p.F
        slope = np.empty(d)
        for k in range(d - 3):  # the inside has no wrapped index, so it vectorises
            slope[k + 2] = (x[k + 3] - x[k]) * x[k + 1] - x[k + 2] + forcing
        for k in (0, min(1, d - 1), d - 1):
            ahead, behind = (k + 1 if k + 1 < d else 0), (k - 2 if d > 1 else 0)
            slope[k] = (x[ahead] - x[behind]) * x[k - 1] - x[k] + forcing
        return slope
