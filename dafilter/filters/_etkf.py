"""The ensemble transform Kalman filter."""

from __future__ import annotations

import numpy as np

from dafilter._analysis.linear import LinearStep
from dafilter._numerics.kalman import log_evidence_of, spectrum_of, square_root_update
from dafilter._support.arguments import Array


class ETKF(LinearStep):
    """The square-root Kalman filter (Bishop and others 2001), with the symmetric root.

    For a linear operator and Gaussian errors, the analysis has exactly the Kalman update of the
    forecast's mean and covariance.
    """

    _gain = 0.0

    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        spectrum = spectrum_of(residuals)
        return square_root_update(members, spectrum, 1.0), log_evidence_of(spectrum, 1.0), {}
