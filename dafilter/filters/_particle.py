"""The regularised particle filter."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, misfit
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._numerics.linalg import orthonormalise
from dafilter._numerics.weights import (
    RESAMPLING_SCHEMES,
    checked_log_weights,
    effective_size,
    normalised,
    resample,
)
from dafilter._support.arguments import Array, as_choice, as_number


class ParticleFilter(AnalysisStep):
    """The bootstrap filter, with jitter on resampled copies (Musso and others 2001).

    Args:
        jitter: the copies' noise, in units of N^(−1/(d+4)) times the ensemble's spread.
        threshold: resample when the effective size falls to this share of N.
        resampling: "systematic", "residual" or "multinomial".
    """

    takes_weights = True
    diagnostic_names = {
        "effective_size": "effective sample size before resampling",
        "resampled": "1 where the members were resampled",
    }

    def __init__(
        self,
        jitter: float = 1.0,
        threshold: float = 0.3,
        resampling: str = "systematic",
        **adjustments: Unpack[Adjustments],
    ) -> None:
        super().__init__(**adjustments)
        self.jitter = as_number(jitter, "jitter", least=0)
        self.threshold = as_number(threshold, "threshold", least=0, most=1)
        self.resampling = as_choice(resampling, "resampling", RESAMPLING_SCHEMES)

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        members, n = prior.members, len(prior.members)
        before = -math.log(n)
        if prior.log_weights is not None:
            before = prior.log_weights - normalised(prior.log_weights)[1]  # type: ignore[assignment]
        log_weights = checked_log_weights(before - misfit(likelihood, members), n)
        weights, log_evidence = normalised(log_weights)
        size = effective_size(weights)
        resampled = size <= self.threshold * n * (1 + 1e-12)
        if resampled:
            posterior = Ensemble(self._resampled(members, weights, rng))
        else:
            posterior = Ensemble(members.copy(), log_weights - log_evidence)
        return Analysis(posterior, log_evidence, {"effective_size": size, "resampled": resampled})

    def _resampled(self, members: Array, weights: Array, rng: np.random.Generator) -> Array:
        n, d = members.shape
        parents = resample(weights, rng, self.resampling)
        result = members[parents]
        copies = np.flatnonzero(parents[1:] == parents[:-1]) + 1
        if self.jitter and len(copies):
            if 1 - weights @ weights < 1e-10:  # one member has it all, and no spread to go by
                weights = np.full(n, 1 / n)
            scales = np.sqrt(weights / (1 - weights @ weights))
            root = scales[:, None] * (members - weights @ members)
            root = orthonormalise(root.T.copy()) if d < n else root
            noise = rng.standard_normal((len(copies), len(root))) @ root
            result[copies] += self.jitter * n ** (-1 / (d + 4)) * noise
        return result
