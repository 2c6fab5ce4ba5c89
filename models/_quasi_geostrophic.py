"""A wind-driven ocean with eddies."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.model import require_forecast, steps_between
from dafilter._forecasting.additive_noise import AdditiveNoiseModel
from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import product
from dafilter._numerics.threads import in_parallel
from dafilter._support.arguments import Array, as_count, as_floats, as_number

_FROUDE, _ADVECTION = 1600.0, 1e-5


class QuasiGeostrophic(AdditiveNoiseModel):
    """The double gyre of Sakov and Oke (2008): a stream function ψ on the unit square.

    With q = Δψ − 1600 ψ, it solves qₜ = −ψₓ − 10⁻⁵ J(ψ, q) − friction · Δ³ψ − 2π sin 2πy, by Arakawa's
    Jacobian and fourth-order Runge-Kutta. ψ is 0 on the coast. Positions count grid points.

    Args:
        points: along each side.
        friction: on the smallest eddies.
        dt: the longest step.
        noise: variance per unit of model time.
    """

    names = ("psi",)

    def __init__(
        self,
        points: int = 129,
        *,
        friction: float = 2e-12,
        dt: float = 1.25,
        noise: ArrayLike = 0.0,
    ) -> None:
        super().__init__(noise=noise)
        self.points = as_count(points, "points", least=5, most=2049)
        self.friction, self.dt = (
            as_number(friction, "friction", least=0),
            as_number(dt, "dt", above=0),
        )
        self.grid = {"y": np.arange(self.points), "x": np.arange(self.points)}
        self.initial_state = np.zeros(self.points**2)

    def propagate(self, members: Array, t0: float, t1: float) -> Array:
        states, n = as_floats(members, "members"), self.points
        require_forecast(self, states, t0, t1)
        steps, fields = steps_between(t0, t1, self.dt), states.reshape(-1, n, n).copy()
        work = functools.partial(
            _advance, fields, steps, (t1 - t0) / steps, self.friction, *_solver(n)
        )
        in_parallel(work, len(fields), 1e-7 * steps * n * n)
        return fields.reshape(states.shape)


@functools.cache
def _solver(n: int) -> tuple[Array, Array]:
    """The sine transform in x, and for each wave the pivots of a tridiagonal solve in y."""
    waves = np.arange(n)
    sines = np.sqrt(2 / (n - 1)) * np.sin(np.pi * np.outer(waves, waves) / (n - 1))
    sines[[0, -1]] = sines[:, [0, -1]] = 0
    diagonal = 2 * np.cos(np.pi * waves / (n - 1)) - 4 - _FROUDE / (n - 1) ** 2
    pivots = np.zeros((n, n))
    for row in range(1, n - 1):
        pivots[row] = 1 / (diagonal - pivots[row - 1])
    return sines, pivots


@jit
def _advance(
    fields: Array,
    steps: int,
    dt: float,
    friction: float,
    sines: Array,
    pivots: Array,
    first: int,
    stop: int,
) -> None:
    n = len(sines)
    start, total, trial, slope = (
        np.zeros((n, n)),
        np.zeros((n, n)),
        np.zeros((n, n)),
        np.zeros((n, n)),
    )
    work = np.zeros((2, n, n))
    for member in range(first, stop):
        psi = np.zeros((n, n))
        for i in range(1, n - 1):
            for j in range(1, n - 1):
                psi[i, j] = fields[member, i, j]
        _laplacian(psi, trial)
        for i in range(n):
            for j in range(n):
                trial[i, j] -= _FROUDE * psi[i, j]
        for stage in range(4 * steps):
            _tendency(psi, trial, friction, work, slope)
            part = stage % 4
            weight, ahead = dt / (3 if 0 < part < 3 else 6), dt if part == 2 else dt / 2
            for i in range(n):
                for j in range(n):
                    if part == 0:
                        start[i, j] = total[i, j] = trial[i, j]
                    total[i, j] += weight * slope[i, j]
                    trial[i, j] = total[i, j] if part == 3 else start[i, j] + ahead * slope[i, j]
            psi = _inverted(trial, sines, pivots)
        for i in range(n):
            for j in range(n):
                fields[member, i, j] = psi[i, j]


@jit
def _laplacian(x: Array, out: Array) -> None:
    n = len(x)
    for i in range(1, n - 1):
        for j in range(1, n - 1):
            out[i, j] = (x[i - 1, j] + x[i + 1, j] + x[i, j - 1] + x[i, j + 1] - 4 * x[i, j]) * (
                n - 1
            ) ** 2


@jit
def _tendency(p: Array, q: Array, friction: float, work: Array, out: Array) -> None:
    n = len(p)
    _laplacian(p, work[0])
    _laplacian(work[0], work[1])
    _laplacian(work[1], out)
    for i in range(1, n - 1):
        wind, s, t = 2 * np.pi * np.sin(2 * np.pi * i / (n - 1)), i - 1, i + 1
        for j in range(1, n - 1):
            w, e = j - 1, j + 1
            jacobian = (
                (p[i, e] - p[i, w]) * (q[t, j] - q[s, j]) - (p[t, j] - p[s, j]) * (q[i, e] - q[i, w])
                + p[i, e] * (q[t, e] - q[s, e]) - p[i, w] * (q[t, w] - q[s, w])
                - p[t, j] * (q[t, e] - q[t, w]) + p[s, j] * (q[s, e] - q[s, w])
                + q[t, j] * (p[t, e] - p[t, w]) - q[s, j] * (p[s, e] - p[s, w])
                - q[i, e] * (p[t, e] - p[s, e]) + q[i, w] * (p[t, w] - p[s, w])
            ) * ((n - 1) ** 2 / 12)  # fmt: skip
            beta = (p[i, e] - p[i, w]) * ((n - 1) / 2)
            out[i, j] = -beta - _ADVECTION * jacobian - friction * out[i, j] - wind


@jit
def _inverted(q: Array, sines: Array, pivots: Array) -> Array:
    n, modes = len(q), product(q, sines)
    for i in range(1, n - 1):
        for k in range(n):
            modes[i, k] = (modes[i, k] / (n - 1) ** 2 - modes[i - 1, k]) * pivots[i, k]
    for i in range(n - 2, 0, -1):
        for k in range(n):
            modes[i, k] -= pivots[i, k] * modes[i + 1, k]
    return product(modes, sines)
