"""The serial ensemble adjustment Kalman filter."""

from __future__ import annotations

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._localisation.domains import Neighbours
from dafilter._localisation.tapers import reach_of_sensors
from dafilter._numerics.compiled import jit
from dafilter._support.arguments import Array


class EAKF(AnalysisStep):
    """The serial square-root filter of DART (Anderson 2003): one observation at a time.

    With `localisation`, the result depends a little on the order of the observations.
    """

    localises = True

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        residuals, constant = likelihood.residuals(prior.members)
        size = prior.members.shape[1]
        rows = np.ascontiguousarray(np.hstack([prior.members, residuals]).T)
        parts = reach_of_sensors(prior, likelihood, self.localisation)
        log_evidence = sum(_assimilate_serially(rows, size, *part) for part in parts)
        return Analysis(Ensemble(rows[:size].T), log_evidence - constant)


@jit
def _assimilate_serially(
    rows: Array, size: int, near: Neighbours, first_sensor: int, end: int
) -> float:
    """`rows` holds `size` components, then the residuals, with one column for each member."""
    n = rows.shape[1]
    anomalies, increments, log_evidence = np.empty(n), np.empty(n), 0.0
    for number, observed in enumerate(range(size + first_sensor, size + end)):
        mean, variance = 0.0, 0.0
        for i in range(n):
            mean += rows[observed, i] / n
        for i in range(n):
            anomalies[i] = rows[observed, i] - mean
        for anomaly in anomalies:  # a loop of its own: see `compiled.OPTIONS`
            variance += anomaly**2 / (n - 1)
        log_evidence -= 0.5 * (mean**2 / (1 + variance) + np.log1p(variance))
        root = np.sqrt(1 + variance)
        for i in range(n):  # the observed quantity's increments, over its variance
            increments[i] = -mean / (1 + variance) - anomalies[i] / (root * (1 + root))
        first, stop = 0, len(rows)
        if len(near.starts):
            first, stop = near.starts[number], near.starts[number + 1]
        for entry in range(first, stop):
            row = near.targets[entry] if len(near.starts) else entry
            if size <= row <= observed:
                continue
            covariance = 0.0
            for i in range(n):
                covariance += (rows[row, i] - rows[row, 0]) * anomalies[i]
            covariance *= (near.weights[entry] if len(near.starts) else 1.0) / (n - 1)
            for i in range(n):
                rows[row, i] += covariance * increments[i]
    return log_evidence
