"""The Kalman update in ensemble space, which several steps share.

Everything starts from the whitened residuals z = R^(−½) (H(x) − y), (N, p). With S their
anomalies over √(N − 1) and δ = −mean z, the update needs only the spectrum of S Sᵀ.
"""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import (
    centred,
    column_products,
    eigen,
    left_singular,
    product,
    row_products,
)
from dafilter._support.arguments import Array

_SQUARING_IS_SAFE_BELOW = 1e6  # beyond it, S Sᵀ would lose the weakly observed directions


class Spectrum(NamedTuple):
    """S Sᵀ = Σ eigenvalues[j] · eigenvectors[j]ᵀ eigenvectors[j], over min(N, p) directions."""

    eigenvectors: Array  # (r, N), orthonormal or zero
    eigenvalues: Array  # (r,), the prior variance in units of the error variance
    innovations: Array  # (r,), the innovation projected on each: eigenvectors · S δ
    squared_innovation: float  # δ · δ


@jit
def spectrum_of(residuals: Array) -> Spectrum:
    """Decompose in the smaller of N and p."""
    n, p = residuals.shape
    mean, s = centred(residuals)
    scale, total, squared_innovation = 1 / np.sqrt(n - 1.0), 0.0, 0.0
    projected = np.zeros(n)
    for i in range(n):
        for k in range(p):
            s[i, k] *= scale
            total += s[i, k] ** 2
            projected[i] -= s[i, k] * mean[k]
    for k in range(p):
        squared_innovation += mean[k] ** 2
    if not total < np.inf:
        eigenvectors, eigenvalues = np.zeros((1, n)), np.full(1, np.nan)
    elif total > _SQUARING_IS_SAFE_BELOW:
        eigenvalues, columns = left_singular(s)
        eigenvectors = columns.T.copy()
        for j in range(len(eigenvalues)):
            eigenvalues[j] *= eigenvalues[j]
    elif p < n:
        vectors = column_products(s, s)
        eigenvalues = eigen(vectors)
        eigenvectors = row_products(vectors, s)
        for j in range(p):
            scale = 1 / np.sqrt(eigenvalues[j]) if eigenvalues[j] > 1e-15 * total else 0.0
            for i in range(n):
                eigenvectors[j, i] *= scale
    else:
        eigenvectors = row_products(s, s)
        eigenvalues = eigen(eigenvectors)
    innovations = np.zeros(len(eigenvalues))
    for j in range(len(eigenvalues)):
        if eigenvalues[j] <= 1e-30 * total:
            eigenvalues[j] = 0.0
        else:
            for i in range(n):
                innovations[j] += eigenvectors[j, i] * projected[i]
    return Spectrum(eigenvectors, eigenvalues, innovations, squared_innovation)


@jit
def log_evidence_of(spectrum: Spectrum, power: float) -> float:
    """log E exp(−power · ½ |z|²) for Gaussian z with the ensemble's moments."""
    total = power * spectrum.squared_innovation
    for j in range(len(spectrum.eigenvalues)):
        eigenvalue = power * spectrum.eigenvalues[j]
        total += np.log1p(eigenvalue) - (power * spectrum.innovations[j]) ** 2 / (1 + eigenvalue)
    return -0.5 * total


@jit
def transformed(members: Array, spectrum: Spectrum, power: float, kept: Array) -> Array:
    """Move the mean by the gain for errors R / power; keep `kept[j]` of each direction."""
    n = len(members)
    _, anomalies = centred(members)
    mixing = np.empty((n, len(kept)))
    for j in range(len(kept)):
        shift = (
            power
            * spectrum.innovations[j]
            / (1 + power * spectrum.eigenvalues[j])
            / np.sqrt(n - 1.0)
        )
        for i in range(n):
            mixing[i, j] = shift + (kept[j] - 1) * spectrum.eigenvectors[j, i]
    result = product(mixing, product(spectrum.eigenvectors, anomalies))
    for i in range(n):
        for k in range(members.shape[1]):
            result[i, k] += members[i, k]
    return result


@jit
def square_root_update(members: Array, spectrum: Spectrum, power: float) -> Array:
    """The symmetric square-root update, which is also the Kalman-Bucy flow over `power`."""
    kept = np.empty(len(spectrum.eigenvalues))
    for j in range(len(kept)):
        kept[j] = 1 / np.sqrt(1 + power * spectrum.eigenvalues[j])
    return transformed(members, spectrum, power, kept)


@jit
def gaussian_log_evidence(residuals: Array) -> float:
    return log_evidence_of(spectrum_of(residuals), 1.0)


@jit
def marginal_spectrum(residuals: Array) -> Spectrum:
    """Each observation on its own, without directions.

    A localised filter does not believe its ensemble's correlations, so it judges by this.
    """
    n, p = residuals.shape
    mean, anomalies = centred(residuals)
    eigenvalues, innovations, squared_innovation = np.zeros(p), np.empty(p), 0.0
    for i in range(n):
        for k in range(p):
            eigenvalues[k] += anomalies[i, k] ** 2 / (n - 1)
    for k in range(p):
        innovations[k] = -np.sqrt(eigenvalues[k]) * mean[k]
        squared_innovation += mean[k] ** 2
    return Spectrum(np.zeros((0, n)), eigenvalues, innovations, squared_innovation)


@jit
def marginal_log_evidence(residuals: Array) -> float:
    return log_evidence_of(marginal_spectrum(residuals), 1.0)


@jit
def widened(spectrum: Spectrum, variance_factor: float) -> Spectrum:
    """The spectrum of the same ensemble after inflation."""
    eigenvalues, innovations = spectrum.eigenvalues.copy(), spectrum.innovations.copy()
    for j in range(len(innovations)):
        eigenvalues[j] *= variance_factor
        innovations[j] *= np.sqrt(variance_factor)
    return Spectrum(spectrum.eigenvectors, eigenvalues, innovations, spectrum.squared_innovation)
