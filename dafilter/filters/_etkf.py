"""The ensemble transform Kalman filter."""

from __future__ import annotations

import numpy as np

from dafilter._core.ensemble import Ensemble
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Analysis, AnalysisStep
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import log_evidence_of, spectrum_of, square_root_update
from dafilter._support.arguments import Array


class ETKF(AnalysisStep):
    """The square-root Kalman filter (Bishop and others 2001), with the symmetric root.

    For a linear operator and Gaussian errors, the analysis has exactly the Kalman update of the
    forecast's mean and covariance.
    """

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        residuals, constant = require_likelihood(likelihood, self).residuals(prior.members)
        members, log_evidence = _update(prior.members, residuals)
        return Analysis(Ensemble(members), log_evidence - constant)


@jit
def _update(members: Array, residuals: Array) -> tuple[Array, float]:
    spectrum = spectrum_of(residuals)
    return square_root_update(members, spectrum, 1.0), log_evidence_of(spectrum, 1.0)
