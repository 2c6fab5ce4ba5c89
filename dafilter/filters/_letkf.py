"""The local ensemble transform Kalman filter."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from dafilter._analysis.learned_localisation import SiteStep, sites_of
from dafilter._analysis.local_kalman import update_by_site
from dafilter._core.ensemble import Ensemble, writable
from dafilter._core.likelihood import LikelihoodLike, require_likelihood
from dafilter._core.step import Adjustments, Analysis
from dafilter._numerics.kalman import (
    log_evidence_of,
    marginal_log_evidence,
    spectrum_of,
    square_root_update,
)
from dafilter._support.errors import InputError


class LETKF(SiteStep):
    """The local ETKF (Hunt and others 2007): one analysis for each position of the state.

    It needs `localisation`. Its evidence treats the observations as independent of each other.
    """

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
        sites = sites_of(prior, likelihood, self.localisation)
        residuals, constant = likelihood.residuals(prior.members)
        if sites is None:
            spectrum = spectrum_of(residuals)
            posterior = Ensemble(square_root_update(prior.members, spectrum, 1.0))
            return Analysis(posterior, log_evidence_of(spectrum, 1.0) - constant)
        update_by_site(members := writable(prior), residuals, sites)
        return Analysis(Ensemble(members), marginal_log_evidence(residuals) - constant)
