"""The ensemble transform Kalman filter."""

from __future__ import annotations

import math

import numpy as np

from dafilter._localisation.local_kalman import small_root_update
from dafilter._numerics.kalman import root_update
from dafilter._numerics.tridiagonal import pole_table
from dafilter._support.arguments import Array
from dafilter.filters._linear import LinearStep

# Between these numbers of members, finding the eigenvectors would be most of the work.
_FEWEST = 16
_MOST = 100


class ETKF(LinearStep):
    """The square-root Kalman filter (Bishop and others 2001), with the symmetric root.

    For a linear operator and Gaussian errors, the analysis has exactly the Kalman update of the
    forecast's mean and covariance.
    """

    _gain = 0.0

    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        n, p = residuals.shape
        size = members.shape[1]
        has_costly_spectrum = _FEWEST <= n <= _MOST and p >= _FEWEST and n <= 2 * p
        if has_costly_spectrum and size <= 2 * n:
            updated, log_evidence = small_root_update(
                members, np.ascontiguousarray(residuals), pole_table()
            )
            if not math.isnan(log_evidence):  # NaN means that this form cannot be used
                return updated, log_evidence, {}
        updated, log_evidence = root_update(members, residuals)
        return updated, log_evidence, {}
