"""The deterministic ensemble Kalman filter."""

from __future__ import annotations

import numpy as np

from dafilter._numerics.kalman import log_evidence_of, spectrum_of, transformed
from dafilter._support.arguments import Array
from dafilter.filters._linear import LinearStep


class DEnKF(LinearStep):
    """Kalman's mean, with half the gain on the anomalies (Sakov and Oke 2008).

    The spread stays a little above Kalman's, and well above it when observations are sharp.
    """

    _gain = 0.5

    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        spectrum = spectrum_of(residuals)
        # Along an eigenvector, the full gain would take λ / (1 + λ) of the anomalies away.
        factors = 1.0 - 0.5 * spectrum.eigenvalues / (1 + spectrum.eigenvalues)
        return transformed(members, spectrum, 1.0, factors), log_evidence_of(spectrum, 1.0), {}
