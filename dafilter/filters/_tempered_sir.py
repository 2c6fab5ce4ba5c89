"""Sequential importance resampling along the tempered path."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, misfit
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._numerics.weights import checked_log_weights, normalised, resample
from dafilter._support.arguments import as_count


class TemperedSIR(AnalysisStep):
    """Tempered importance resampling, the paper's rival for normalising constants.

    It weights by exp(−h / steps) and resamples, `steps` times. Its estimate of the evidence is
    unbiased. Members never move, so few distinct ones remain.

    Args:
        steps: into how many equal parts the likelihood is split.
    """

    diagnostic_names = {"distinct_members": "distinct members in the analysis"}

    def __init__(self, steps: int = 50, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        self.steps = as_count(steps, "steps", most=1e7)

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        n = len(prior.members)
        increments = checked_log_weights(-misfit(likelihood, prior.members) / self.steps, n)
        # Members never move, so it is enough to follow which prior member each is a copy of.
        parents = np.arange(n)
        log_evidence = 0.0
        for _ in range(self.steps):
            weights, log_total = normalised(increments[parents])
            parents = parents[resample(weights, rng, "multinomial")]
            log_evidence += log_total - math.log(n)
        diagnostics = {"distinct_members": float(len(np.unique(parents)))}
        return Analysis(Ensemble(prior.members[parents]), log_evidence, diagnostics, parents)
