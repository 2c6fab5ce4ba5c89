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
from dafilter._support.arguments import Array, Indices, as_choice, as_number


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
        members = prior.members
        n = len(members)
        log_weights = checked_log_weights(_log_weights_of(prior) - misfit(likelihood, members), n)
        weights, log_evidence = normalised(log_weights)
        size = effective_size(weights)
        # The margin makes a threshold of 1 resample always, whatever the rounding.
        resampled = size <= self.threshold * n * (1 + 1e-12)
        if resampled:
            parents = resample(weights, rng, self.resampling)
            posterior = Ensemble(self._copies(members, weights, parents, rng))
        else:
            parents = np.arange(n)
            posterior = Ensemble(members.copy(), log_weights - log_evidence)
        diagnostics = {"effective_size": size, "resampled": resampled}
        return Analysis(posterior, log_evidence, diagnostics, parents)

    def _copies(
        self, members: Array, weights: Array, parents: Indices, rng: np.random.Generator
    ) -> Array:
        """Equally weighted members. Each parent's first copy is exact, and the others get jitter."""
        n, d = members.shape
        result = members[parents]
        copies = np.flatnonzero(parents[1:] == parents[:-1]) + 1
        if self.jitter and len(copies):
            root = _covariance_root(members, weights)
            noise = rng.standard_normal((len(copies), len(root))) @ root
            result[copies] += self.jitter * n ** (-1 / (d + 4)) * noise
        return result


def _log_weights_of(prior: Ensemble) -> Array | float:
    """The logarithms of weights that sum to 1. One number stands for equal ones."""
    if prior.log_weights is None:
        return -math.log(len(prior.members))
    _, log_total = normalised(prior.log_weights)
    return prior.log_weights - log_total


def _covariance_root(members: Array, weights: Array) -> Array:
    """A matrix L of min(N, d) rows, such that LᵀL is the members' weighted covariance."""
    n, d = members.shape
    if 1 - weights @ weights < 1e-10:  # one member has all the weight, which leaves no spread
        weights = np.full(n, 1 / n)
    scales = np.sqrt(weights / (1 - weights @ weights))
    root: Array = scales[:, None] * (members - weights @ members)
    if d < n:  # a d×d root needs fewer random numbers
        return orthonormalise(root.T.copy())
    return root
