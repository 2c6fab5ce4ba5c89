"""The finite-size ensemble Kalman filter."""

from __future__ import annotations

import numpy as np

from dafilter._numerics.anomalies import inflated
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import (
    Spectrum,
    log_evidence_of,
    spectrum_of,
    square_root_update,
    widened,
)
from dafilter._support.arguments import Array
from dafilter.filters._linear import LinearStep


class EnKFN(LinearStep):
    """An ETKF that infers its own inflation at each analysis (Bocquet and others 2015).

    This is the dual form, with the correction that keeps the factor at 1 when the observations
    say nothing. It allows for sampling error, but not for errors in the model.
    """

    diagnostic_names = {"inflation": "factor on the forecast anomalies"}

    def _update(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float, dict[str, float]]:
        n = len(residuals)
        spectrum = spectrum_of(residuals)
        variance_factor = _dual_minimum(spectrum, n)
        wider = inflated(members, np.full(n, 1 / n), variance_factor**0.5)
        members = square_root_update(wider, widened(spectrum, variance_factor), 1.0)
        return members, log_evidence_of(spectrum, 1.0), {"inflation": variance_factor**0.5}


@jit
def _dual_minimum(spectrum: Spectrum, n: int) -> float:
    """The variance factor v at which δᵀ(I + v SᵀS)⁻¹δ + a / v + b log v is least.

    Here a = (N − 1 / N) / c and b = N c. The correction c = (1 − 1 / N²)^(u / 2) depends on the share
    of the ensemble that is unobserved, u = 1 − Σ λ / (1 + λ) / N, over the eigenvalues λ of S Sᵀ.
    The slope vanishes where v = (a + |w|²) / b, with the mean's shift w = v (I + v S Sᵀ)⁻¹ S δ.
    """
    unobserved = 1.0
    for eigenvalue in spectrum.eigenvalues:
        unobserved -= eigenvalue / (1 + eigenvalue) / n
    a = (n * n - 1.0) / n
    b = float(n)
    correction = (a / b) ** (unobserved / 2)
    a /= correction
    b *= correction
    factor = a / b
    for _ in range(200):  # |w| rises with v, so the iteration climbs to the nearest minimum
        squared_shift = 0.0
        for j in range(len(spectrum.innovations)):
            shift = factor * spectrum.innovations[j] / (1 + factor * spectrum.eigenvalues[j])
            squared_shift += shift**2
        previous = factor
        factor = (a + squared_shift) / b
        if not factor > previous * (1 + 1e-9):  # written so that NaN stops it too
            break
    return factor
