"""How far a posterior is from what real runs of the simulator say, in its own standard deviations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dafilter._core.error_law import density_terms
from dafilter._support.arguments import Array, Indices
from dafilter.calibration._emulated_posterior import EmulatedPosterior, Sample
from dafilter.calibration._emulator import scaled_errors
from dafilter.calibration._method import State

_SPREAD = 1.4  # a spread that is 35% off counts like a mean that is half a deviation off
_FINEST = 0.2  # of a datum's error: a prediction's spread below this is not looked into
_MOST_COMPARED = 300  # predictions


class Moments(NamedTuple):
    """Of each latent parameter and each prediction."""

    means: Array
    spreads: Array

    def shift_to(self, right: Moments, may_be_narrower: bool = False) -> float:
        """The largest in any of them."""
        ratios = self.spreads / right.spreads
        if may_be_narrower:
            ratios = ratios.clip(1)
        shifts = abs(self.means - right.means) / right.spreads
        return float(np.nan_to_num(max(shifts.max(), _SPREAD * abs(ratios - 1).max()), nan=np.inf))


class Comparison:
    """Holds runs against the posterior on an emulator that has been fitted to them too.

    Attributes:
        emulated: the moments of that posterior.
    """

    def __init__(self, posterior: EmulatedPosterior, sample: Sample, state: State) -> None:
        self._posterior = posterior
        self._sample = sample
        self._points = state["points"]
        self._predicted = state["predicted"]
        self._errors = scaled_errors(posterior.problem, posterior.law, whitened=False)
        self._typical = np.median(posterior.predictions(sample.points[:200]), axis=0)[None]
        self.emulated = self._moments(sample.points, posterior.predictions(sample.points), None)

    def moments(self, rows: Indices, weights: Array | None = None) -> Moments:
        """Of these runs. Those of a noisy simulator are taken without their noise."""
        points = self._points[rows]
        predicted = self._predicted[rows]
        if self._posterior.scatter is not None:
            predicted = self._posterior.predictions(points)
        return self._moments(points, predicted, weights)

    def of_runs(self, rows: Indices, weights: Array | None = None) -> float:
        """The discrepancy of runs that were drawn from an earlier emulator.

        A discounted emulator's posterior is too wide, so they may well be narrower than that.
        """
        shift = self.moments(rows, weights).shift_to(self.emulated, self._posterior.is_discounted)
        return self._with_other_doubts(shift, self._points[rows], self._predicted[rows])

    def of_members(self, points: Array, predicted: Array) -> float:
        """The discrepancy of any other posterior."""
        if self._posterior.scatter is not None:
            predicted = self._posterior.predictions(points)
        shift = self._moments(points, predicted, None).shift_to(self.emulated)
        return self._with_other_doubts(shift, points, predicted)

    def _with_other_doubts(self, shift: float, points: Array, predicted: Array) -> float:
        """The emulator's own vagueness is a second error, which is independent of the `shift` to it."""
        both = float(np.hypot(shift, self._posterior.vagueness))
        return max(both, float(self._sample.is_at_the_wall), self._bettered(points, predicted))

    def _bettered(self, points: Array, predicted: Array) -> float:
        """By how many deviations some other run fits better than the peak among these could."""
        posterior = self._posterior
        if posterior.scatter is not None:
            return 0.0

        def costs(points: Array, predicted: Array) -> Array:
            terms = density_terms(posterior.law, posterior.problem.y, predicted)
            return np.asarray(terms.sum(axis=1) + 0.5 * (points**2).sum(axis=1))

        succeeded = np.isfinite(self._predicted[:, 0])
        lowest = np.nanmin(costs(self._points[succeeded], self._predicted[succeeded]))
        half = points.shape[1] / 2
        peak = np.median(costs(points, predicted)) - half - 4 * np.sqrt(half) - 4
        return float(np.sqrt(2 * max(peak - lowest, 0)))

    def _moments(self, points: Array, predicted: Array, weights: Array | None) -> Moments:
        latent = self._posterior.problem.prior.from_white(points)
        stride = 1 + predicted.shape[1] // _MOST_COMPARED
        residuals = self._errors(self._typical, predicted)[:, ::stride]
        # A few wild predictions would otherwise decide their spread.
        columns = np.hstack([latent, 3 * np.arcsinh(residuals / 3)])
        means = np.average(columns, axis=0, weights=weights)
        variances = np.average((columns - means) ** 2, axis=0, weights=weights)
        variances[latent.shape[1] :] += _FINEST**2
        return Moments(means, np.sqrt(variances) + 1e-12 * abs(means) + 1e-300)
