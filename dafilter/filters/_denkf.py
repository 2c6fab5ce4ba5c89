"""The deterministic ensemble Kalman filter."""

from __future__ import annotations

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._numerics.kalman import log_evidence_of, spectrum_of, transformed


class DEnKF(AnalysisStep):
    """Kalman's mean, with half the gain on the anomalies (Sakov and Oke 2008).

    The spread stays a little above Kalman's, and well above it when observations are sharp.
    """

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        residuals, constant = require_likelihood(likelihood, self).residuals(prior.members)
        spectrum = spectrum_of(residuals)
        kept = 1 - 0.5 * spectrum.eigenvalues / (1 + spectrum.eigenvalues)
        members = transformed(prior.members, spectrum, 1.0, kept)
        return Analysis(Ensemble(members), log_evidence_of(spectrum, 1.0) - constant)
