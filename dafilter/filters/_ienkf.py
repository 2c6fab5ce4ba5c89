"""The iterative ensemble Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import Spectrum, log_evidence_of, spectrum_of, square_root_update
from dafilter._numerics.linalg import all_finite, centred, column_products, product
from dafilter._support.arguments import Array, as_count, as_number


class IEnKF(AnalysisStep):
    """Gauss-Newton on the previous analysis, rerunning the model (Sakov and others 2012).

    Each member's model noise is updated along with its starting state. Without a model, as in a
    single `update` or with `localisation`, it iterates on the operator alone.

    Args:
        iterations: the most that it makes; each runs the model once more.
        tolerance: stop once the mean moves by less than this many prior standard deviations.
    """

    reruns_model = True
    remedy = "Use more members, or shorter intervals between observations."
    diagnostic_names = {"iterations": "Gauss-Newton iterations"}

    def __init__(
        self, iterations: int = 10, tolerance: float = 1e-3, **adjustments: Unpack[Adjustments]
    ) -> None:
        super().__init__(**adjustments)
        self.iterations = as_count(iterations, "iterations")
        self.tolerance = as_number(tolerance, "tolerance", least=0)

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        members, rerun, size = prior.members, prior.rerun, prior.members.shape[1]
        controls = members
        if rerun is not None and prior.origin is not None:
            noise_free = rerun(prior.origin) if prior.noise_free is None else prior.noise_free
            controls = np.hstack([prior.origin, members - noise_free])
        residuals, constant = likelihood.residuals(members)
        spectrum, shift = spectrum_of(residuals), np.zeros(len(members))
        for iteration in range(1, self.iterations + 1):
            members = square_root_update(controls, spectrum, 1.0)
            if rerun is not None and controls is not prior.members:
                members = rerun(members[:, :size]) + members[:, size:]
            previous, shift = shift, _shift_of(spectrum)
            converged = np.linalg.norm(shift - previous) < self.tolerance
            if converged or iteration == self.iterations or not all_finite(members):
                break
            residuals, constant = likelihood.residuals(members)
            spectrum = spectrum_of(_linearised(residuals, spectrum, shift))
        log_evidence = log_evidence_of(spectrum, 1.0) - constant
        return Analysis(Ensemble(members), log_evidence, {"iterations": iteration})


@jit
def _shift_of(spectrum: Spectrum) -> Array:
    """The mean's displacement, as weights on the prior anomalies over √(N − 1)."""
    shift = np.zeros(spectrum.eigenvectors.shape[1])
    for j in range(len(spectrum.innovations)):
        for i in range(len(shift)):
            shift[i] += (
                spectrum.eigenvectors[j, i]
                * spectrum.innovations[j]
                / (1 + spectrum.eigenvalues[j])
            )
    return shift


@jit
def _linearised(residuals: Array, spectrum: Spectrum, shift: Array) -> Array:
    """The prior's residuals, had everything been as linear as it is about the present iterate."""
    n, p = residuals.shape
    mean, anomalies = centred(residuals)
    components = product(spectrum.eigenvectors, anomalies)
    for j in range(len(components)):
        for k in range(p):
            components[j, k] *= np.sqrt(1 + spectrum.eigenvalues[j]) - 1
    result = column_products(spectrum.eigenvectors, components)
    for i in range(n):
        for k in range(p):
            result[i, k] += anomalies[i, k]
            mean[k] -= shift[i] * result[i, k] / np.sqrt(n - 1.0)
    for i in range(n):
        for k in range(p):
            result[i, k] += mean[k]
    return result
