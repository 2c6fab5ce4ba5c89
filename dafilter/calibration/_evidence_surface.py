"""A smooth surface through noisy log evidences: a Gaussian process with a quadratic trend.

Runs far below the best count for little, since they need only be known to be bad (Acerbi 2020).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize

from dafilter._forecasting.correction.regression import squared_distances
from dafilter._support.arguments import Array

_LOOSENESS = 0.15  # of a poor run's distance below the good ones
_MOST_TUNED = 250  # runs on which the length, the amplitude and the noise are chosen


class Surface:
    """For `points` (n, d), in which the region of interest is standard normal. The latest come last.

    Attributes:
        noise: the standard deviation of a good run's evidence about the surface.
        misses: (n,), of each run by the surface without it.
    """

    def __init__(self, points: Array, values: Array) -> None:
        size = points.shape[1]
        self._points = points
        self._top = float(np.quantile(values, 1 - min(5 / len(values), 0.5)))
        self._values = values - self._top
        self._scale = max(-float(np.quantile(self._values[-60:], 0.5)), 2.0)
        self._slack = _LOOSENESS * np.maximum(-self._values - size - 3 * np.sqrt(size) - 3, 0.0)

        tuned = slice(-_MOST_TUNED, None)
        limits = np.log([[0.7, 12.0], [1e-3, 30 * self._scale], [1e-2, 3 * self._scale]])
        start = np.log([2.5, 0.3 * self._scale, 0.3 * self._scale])
        found = optimize.minimize(
            lambda logs: self._cost(np.exp(logs), tuned),
            start,
            method="Nelder-Mead",
            bounds=limits,
            options={
                "maxfev": 70,
                "initial_simplex": start - np.eye(4, 3),
                "xatol": 0.05,
                "fatol": 0.1,
            },
        )
        self._length, self._amplitude, self.noise = np.exp(found.x).tolist()
        # How far a run lies below is itself known only to within the noise.
        self._slack = np.maximum(self._slack - 3 * _LOOSENESS * self.noise, 0.0)
        self._factor = self._factored(np.exp(found.x), slice(None))
        self._weights = linalg.cho_solve(self._factor, self._values)
        precisions = linalg.cho_solve(self._factor, np.eye(len(values))).diagonal()
        self.misses = self._weights / precisions
        self._highest = float((self._kernel(points, points) @ self._weights).max()) + 1 + size / 2

    def __call__(self, points: Array) -> Array:
        """It promises no peak far above the runs."""
        fitted = self._kernel(points, self._points) @ self._weights
        return np.asarray(self._top + np.minimum(fitted, self._highest))

    def wobbles(self, points: Array, count: int, rng: np.random.Generator) -> Array:
        """(count, n): draws of how far the true surface may lie from this one."""
        cross = self._kernel(points, self._points)
        covariance = self._kernel(points, points) - cross @ linalg.cho_solve(self._factor, cross.T)
        variances, axes = np.linalg.eigh(covariance)
        return np.asarray(
            rng.standard_normal((count, len(points))) * np.sqrt(variances.clip(0)) @ axes.T
        )

    def _kernel(self, first: Array, second: Array, settings: Array | None = None) -> Array:
        length, amplitude = (self._length, self._amplitude) if settings is None else settings[:2]
        trend = (1 + first @ second.T) ** 2 * self._scale**2
        return np.asarray(
            trend + amplitude**2 * np.exp(-0.5 * squared_distances(first, second) / length**2)
        )

    def _factored(self, settings: Array, rows: slice) -> tuple[Array, bool]:
        matrix = self._kernel(self._points[rows], self._points[rows], settings)
        variances = settings[2] ** 2 + self._slack[rows] ** 2 + 1e-10 * matrix.diagonal()
        factor: tuple[Array, bool] = linalg.cho_factor(matrix + np.diag(variances), lower=True)
        return factor

    def _cost(self, settings: Array, rows: slice) -> float:
        factor = self._factored(settings, rows)
        values = self._values[rows]
        return float(
            values @ linalg.cho_solve(factor, values) / 2 + np.log(factor[0].diagonal()).sum()
        )
