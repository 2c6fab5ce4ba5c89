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
        """1 for a reading at or above the upper limit, −1 at or below the lower, and otherwise 0."""
        return (y >= self._table[1]) * 1.0 - (y <= self._table[0])

    def negative_log_density(self, y: Array, predicted: Array) -> Array:
        sides = self._censored_sides(y)
        limited = y.clip(*self._table)
        terms = np.array(density_terms(self.law, limited, predicted))
        cut = np.flatnonzero(sides)
        if len(cut):
            law = self.law.select(cut)
            terms[:, cut] = -law.log_tail(limited[cut], predicted[:, cut], sides[cut])
        return terms

    def standardise(self, y: Array, predicted: Array) -> tuple[Array, float]:
        is_cut = self._censored_sides(y) != 0
        plain = np.flatnonzero(~is_cut)
        cut = np.flatnonzero(is_cut)
        residuals = np.empty(predicted.shape)
        constant = 0.0
        if len(plain):
            law = self.law.select(plain)
            residuals[:, plain], constant = law.standardise(y[plain], predicted[:, plain])
        if len(cut):
            limits = y.clip(*self._table)[cut]
            cut_predictions = predicted.take(cut, axis=1)
            with np.errstate(all="ignore"):
                residuals[:, cut], share = matched(self.select(cut), limits, cut_predictions, 1.0)
            constant += share
        return residuals, constant

    def sample(self, predicted: Array, rng: np.random.Generator) -> Array:
        return self.law.sample(predicted, rng).clip(*self._table)

    def admits(self, y: Array) -> NDArray[np.bool_]:
        return self.law.admits(y.clip(*self._table)) & np.isfinite(y)
