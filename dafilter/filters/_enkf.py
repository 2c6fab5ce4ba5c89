"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._core.arguments import Array, as_flag
from dafilter._core.compiled import NO, jit
from dafilter._core.ensemble import Ensemble
from dafilter._core.kalman import log_evidence_of, spectrum_of, transformed
from dafilter._core.likelihood import Evidence, require_likelihood
from dafilter._core.linalg import centred, multiply_into, product, row_products
from dafilter._core.step import Adjustments, Analysis, AnalysisStep


class EnKF(AnalysisStep):
    """Each member assimilates its own perturbed observations (Burgers and others 1998).

    Args:
        centred: remove the perturbations' mean, so that the analysis mean is Kalman's.
    """

    def __init__(self, *, centred: bool = False, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        self.centred = as_flag(centred, "centred")

    def analyse(self, prior: Ensemble, likelihood: Evidence, rng: np.random.Generator) -> Analysis:
        residuals, constant = require_likelihood(likelihood, self).residuals(prior.members)
        perturbations = rng.standard_normal(residuals.shape)
        if self.centred:
            perturbations = centred(perturbations)[1]
        members, log_evidence = _update(prior.members, residuals, perturbations)
        return Analysis(Ensemble(members), log_evidence - constant)


@jit
def _update(members: Array, residuals: Array, perturbations: Array) -> tuple[Array, float]:
    n = len(members)
    spectrum = spectrum_of(residuals)
    kept = np.empty(len(spectrum.strengths))
    for j in range(len(kept)):
        kept[j] = 1 / (1 + spectrum.strengths[j])
    result = transformed(members, spectrum, 1.0, kept)  # the gain times y − H(xᵢ)
    mixing = row_products(perturbations, product(spectrum.directions, centred(residuals)[1]))
    for i in range(n):
        for j in range(len(kept)):
            mixing[i, j] *= kept[j] / (n - 1) if spectrum.strengths[j] > 0 else 0.0
    components = product(spectrum.directions, centred(members)[1])
    multiply_into(result, mixing, components, NO, NO, 1.0)
    return result, log_evidence_of(spectrum, 1.0)
