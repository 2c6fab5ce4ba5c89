"""Readings that say only that the value lay beyond a limit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dafilter._core.compound_laws import LawLike, Wrapping
from dafilter._core.error_law import density_terms
from dafilter._likelihoods.gaussian_approximation import matched
from dafilter._support.arguments import Array
from dafilter._support.errors import InputError


class Censored(Wrapping):
    """For a sensor with limits: a reading at or beyond one says only that the value lay beyond it.

    That is Tobin's (1958) likelihood. Kalman steps get the normal likelihood that would give the
    reading's quantity the same mean and variance.

    Args:
        law: of the errors, which must be independent.
        lower, upper: the limits; a number, or one for each sensor.
    """

    def __init__(self, law: LawLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        super().__init__(law, lower=lower, upper=upper)
        self.is_gaussian = False
        if not self.independent:
            raise InputError(
                "Censored values need independent errors. Give variances, not a matrix."
            )
        if not np.isfinite(self._table).any() or (self._table[0] >= self._table[1]).any():
            raise InputError(
                "A censored law needs a limit. Give `lower`, or `upper`, or both in order."
            )

    def _censored_sides(self, y: Array) -> Array:
        return (y >= self._table[1]) * 1.0 - (y <= self._table[0])

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        sides, limited = self._censored_sides(y), y.clip(*self._table)
        terms = np.array(density_terms(self.law, limited, predicted))
        if len(cut := np.flatnonzero(sides)):
            terms[:, cut] = -self.law.select(cut).log_tail(
                limited[cut], predicted[:, cut], sides[cut]
            )
        return terms

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        is_cut, residuals, constant = self._censored_sides(y) != 0, np.empty(predicted.shape), 0.0
        if len(plain := np.flatnonzero(~is_cut)):
            residuals[:, plain], constant = self.law.select(plain).standardise(
                y[plain], predicted[:, plain]
            )
        if len(cut := np.flatnonzero(is_cut)):
            limits, own = y.clip(*self._table)[cut], predicted.take(cut, axis=1)
            with np.errstate(all="ignore"):
                residuals[:, cut], share = matched(self.select(cut), limits, own, 1.0)
            constant += share
        return residuals, constant

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return self.law.sample(predicted, rng).clip(*self._table)

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return self.law.admits(y.clip(*self._table)) & np.isfinite(y)
