"""The local ensemble transform Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis, AnalysisStep
from dafilter._localisation.local_kalman import update_by_domain
from dafilter._numerics.kalman import (
    log_evidence_of,
    marginal_log_evidence,
    spectrum_of,
    square_root_update,
)
from dafilter._support.errors import InputError
from dafilter._tuning.learned_localisation import domains_of


class LETKF(AnalysisStep):
    """The local ETKF (Hunt and others 2007): one analysis for each position of the state.

    It needs `localisation`. Its evidence treats the observations as independent of each other.
    """

    localises = True
    tapers_by_correlation = True
    updates_in_place = True

    def __init__(self, **adjustments: Unpack[Adjustments]) -> None:
        super().__init__(**adjustments)
        if adjustments.get("localisation") is None:
            raise InputError(
                "LETKF needs `localisation`: the taper's half-width, or 'auto'. Set it, or use ETKF."
            )

    def analyse(
        self, prior: Ensemble, likelihood: LikelihoodLike, rng: np.random.Generator
    ) -> Analysis:
        likelihood = require_likelihood(likelihood, self)
        domains = domains_of(prior, likelihood, self.localisation)
        residuals, constant = likelihood.residuals(prior.members)
        if domains is None:
            spectrum = spectrum_of(residuals)
            posterior = Ensemble(square_root_update(prior.members, spectrum, 1.0))
            return Analysis(posterior, log_evidence_of(spectrum, 1.0) - constant)
        update_by_domain(members := writable(prior), residuals, domains)
        return Analysis(Ensemble(members), marginal_log_evidence(residuals) - constant)
