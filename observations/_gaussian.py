"""Normal observation errors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dafilter._core.error_law import ErrorLaw
from dafilter._numerics.covariance import Covariance
from dafilter._support.arguments import Array, Indices


class Gaussian(ErrorLaw):
    """Normal errors with covariance R.

    Args:
        variance: a number, (p,) or (p, p), in the sensors' units squared. "auto" learns it.
    """

    is_gaussian = True
    size_argument = "variance"

    def __init__(self, variance: ArrayLike | str) -> None:
        self._covariance = Covariance(variance, "The error variance", definite=True)
        self.independent = self._covariance.is_diagonal

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        return self._covariance.density_terms(predicted, y)

    def variance(self, predicted: Array) -> Array:
        variances = np.empty(len(predicted))
        variances[:] = self._covariance.variances
        return variances

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return predicted + self._covariance.colour(rng.standard_normal(predicted.shape))

    def log_tail(self, y: Array, predicted: Array, sides: Array) -> Array:
        from scipy.special import log_ndtr  # slow to import

        return np.asarray(log_ndtr(sides * self._covariance.whiten(predicted - y)))

    def select(self, sensors: Indices) -> Gaussian:
        if self._covariance.size is None:
            return self
        block = self._covariance.block(sensors)
        if not self.independent:
            # A sensor that reads twice at one time errs afresh, so the second readings are
            # correlated only with each other.
            repeats = np.tril(sensors[:, None] == sensors, -1).sum(axis=1)
            block = block * (repeats[:, None] == repeats)
        return Gaussian(block)

    def with_variance(self, variances: Array) -> Gaussian:
        variances = np.where(np.isnan(variances), self._covariance.variances, variances)
        if self.independent:
            return Gaussian(variances)
        scale = np.sqrt(variances / self._covariance.variances)  # the correlations stay
        return Gaussian(self._covariance.values * np.outer(scale, scale))

    def require_size(self, sensors: int) -> None:
        self._covariance.require_size(sensors, "observations")

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        covariance = self._covariance
        return covariance.whitened_misfits(predicted, y), covariance.log_normaliser(len(y))

    def gradient(self, y: Array, predicted: Array) -> Array:
        return self._covariance.solve(predicted - y)

    def _groups(self, sensors: int) -> Indices:
        from scipy.sparse.csgraph import connected_components  # slow to import

        if self.independent:
            return np.arange(sensors)
        return np.asarray(connected_components(self._covariance.values != 0, directed=False)[1])
