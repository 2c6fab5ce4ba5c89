"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._numerics.compiled import NO, jit
from dafilter._numerics.kalman import log_evidence_of, spectrum_of, transformed
from dafilter._numerics.linalg import centred, multiply_into, product, row_products
from dafilter._support.arguments import Array, as_flag


class EnKF(AnalysisStep):
    """Each member assimilates its own perturbed observations (Burgers and others 1998).

    Args:
        centred: remove the perturbations' mean, so that the analysis mean is Kalman's.
    """

    def __init__(self, *, centred: bool = False, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        self.centred = as_flag(centred, "centred")

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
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
    kept = np.empty(len(spectrum.eigenvalues))
    for j in range(len(kept)):
        kept[j] = 1 / (1 + spectrum.eigenvalues[j])
    result = transformed(members, spectrum, 1.0, kept)  # the gain times y − H(xᵢ)
    mixing = row_products(perturbations, product(spectrum.eigenvectors, centred(residuals)[1]))
    for i in range(n):
        for j in range(len(kept)):
            mixing[i, j] *= kept[j] / (n - 1) if spectrum.eigenvalues[j] > 0 else 0.0
    components = product(spectrum.eigenvectors, centred(members)[1])
    multiply_into(result, mixing, components, NO, NO, 1.0)
    return result, log_evidence_of(spectrum, 1.0)
