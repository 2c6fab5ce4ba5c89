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
    multiply_into,
    product,
    row_products,
    singular,
    transposed,
)
from dafilter._support.arguments import Array, Indices

SQUARING_IS_SAFE_BELOW = 1e6  # beyond it, S Sᵀ would lose the weakly observed directions


class Spectrum(NamedTuple):
    """S Sᵀ = Σ eigenvalues[j] · eigenvectors[j]ᵀ eigenvectors[j], over min(N, p) directions."""

    eigenvectors: Array  # (r, N), orthonormal or zero
    eigenvalues: Array  # (r,), the prior variance in units of the error variance
    innovations: Array  # (r,), the innovation projected on each: eigenvectors · S δ
    # δ · δ is `squared_innovation` + Σ `squares`. A sharp sensor's share is kept apart, along its
    # eigenvector, since the evidence would otherwise be the difference of two huge numbers.
    squared_innovation: float
    squares: Array  # (r,), or empty


@jit
def spectrum_of(residuals: Array) -> Spectrum:
    """The spectrum of S Sᵀ, however sharp the sensors."""
    spectrum = _squared_spectrum(residuals)
    return spectrum if len(spectrum.eigenvalues) else _sharp_spectrum(residuals)


def lazy_spectrum_of(residuals: Array) -> Spectrum:
    """The same for a call from Python. Most runs then never compile the part for sharp sensors."""
    spectrum = _squared_spectrum(residuals)
    return spectrum if len(spectrum.eigenvalues) else _sharp_spectrum(residuals)


@jit
def _squared_spectrum(residuals: Array) -> Spectrum:
    """From S Sᵀ or Sᵀ S, whichever is smaller. It is empty if S is too large to be squared.

    An eigenvector v of Sᵀ S with the eigenvalue λ gives the eigenvector S v / √λ of S Sᵀ.
    """
    n, p = residuals.shape
    mean, s = centred(residuals)
    scale = 1 / np.sqrt(n - 1.0)
    total = 0.0  # tr S Sᵀ
    squared_innovation = 0.0
    projected = np.zeros(n)  # S δ
    for i in range(n):
        for k in range(p):
            s[i, k] *= scale
            total += s[i, k] ** 2
            projected[i] -= s[i, k] * mean[k]
    for k in range(p):
        squared_innovation += mean[k] ** 2
    if not total < np.inf:
        eigenvectors = np.zeros((1, n))
        eigenvalues = np.zeros(1)
        eigenvalues[0] = np.nan
    elif total > SQUARING_IS_SAFE_BELOW:
        eigenvectors = np.zeros((0, n))
        eigenvalues = np.zeros(0)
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
    return Spectrum(eigenvectors, eigenvalues, innovations, squared_innovation, np.zeros(0))


@jit
def _sharp_spectrum(residuals: Array) -> Spectrum:
    """The spectrum from S = U Σ Vᵀ: eigenvalues Σ², innovations Σ Vᵀ δ, and squares (Vᵀ δ)².

    It never forms S δ, in which a sharp sensor would drown the others.
    """
    n, p = residuals.shape
    mean, s = centred(residuals)
    for i in range(n):
        for k in range(p):
            s[i, k] *= 1 / np.sqrt(n - 1.0)
    order = _sharpest_first(s)
    ordered = np.empty((n, p))
    rest = np.empty(p)  # of δ, after the directions so far
    for k in range(p):
        rest[k] = -mean[order[k]]
        for i in range(n):
            ordered[i, k] = s[i, order[k]]
    values, left, right = singular(ordered)
    eigenvalues = np.zeros(len(values))
    innovations = np.zeros(len(values))
    squares = np.zeros(len(values))
    for j in range(min(len(values), n - 1)):
        if values[j] <= 1e-15 * values[0]:
            continue
        along = 0.0
        for k in range(p):
            along += right[j, k] * rest[k]
        for k in range(p):
            rest[k] -= along * right[j, k]
        eigenvalues[j] = values[j] ** 2
        innovations[j] = values[j] * along
        squares[j] = along**2
    unexplained = 0.0
    for value in rest:
        unexplained += value**2
    return Spectrum(transposed(left), eigenvalues, innovations, unexplained, squares)


@jit
def _sharpest_first(s: Array) -> Indices:
    """The columns by falling order of magnitude, in which Householder's method keeps small ones."""
    n, p = s.shape
    # A counting sort, since Numba's argsort takes seconds to compile.
    ranks = np.empty(p, np.intp)
    starts = np.zeros(42, np.intp)
    order = np.empty(p, np.intp)
    for k in range(p):
        largest = 1.0
        for i in range(n):
            largest = max(largest, abs(s[i, k]))
        ranks[k] = 40 - min(int(np.log10(largest)), 40)
        starts[ranks[k] + 1] += 1
    for rank in range(41):
        starts[rank + 1] += starts[rank]
    for k in range(p):
        order[starts[ranks[k]]] = k
        starts[ranks[k]] += 1
    return order


@jit
def log_evidence_of(spectrum: Spectrum, power: float) -> float:
    """log E exp(−power · ½ |z|²) for Gaussian z with the ensemble's moments.

    With a = power, that is −½ (log det(I + a Sᵀ S) + a δᵀ (I + a Sᵀ S)⁻¹ δ).
    """
    total = power * spectrum.squared_innovation
    for j in range(len(spectrum.eigenvalues)):
        eigenvalue = power * spectrum.eigenvalues[j]
        if len(spectrum.squares):
            total += np.log1p(eigenvalue) + power * spectrum.squares[j] / (1 + eigenvalue)
        else:
            innovation = power * spectrum.innovations[j]
            total += np.log1p(eigenvalue) - innovation**2 / (1 + eigenvalue)
    return -0.5 * total


@jit
def transformed(members: Array, spectrum: Spectrum, power: float, contraction: Array) -> Array:
    """Move the mean by the gain for errors R / power, and contract the anomalies X.

    With the eigenvectors V as rows, and a = power:

        members + a δᵀ Sᵀ (I + a S Sᵀ)⁻¹ X / √(N − 1) + Vᵀ diag(contraction − 1) V X
    """
    n = len(members)
    _, anomalies = centred(members)
    weights = np.empty((n, len(contraction)))
    for j in range(len(contraction)):
        shift = (
            power
            * spectrum.innovations[j]
            / (1 + power * spectrum.eigenvalues[j])
            / np.sqrt(n - 1.0)
        )
        for i in range(n):
            weights[i, j] = shift + (contraction[j] - 1) * spectrum.eigenvectors[j, i]
    result = product(weights, product(spectrum.eigenvectors, anomalies))
    for i in range(n):
        for k in range(members.shape[1]):
            result[i, k] += members[i, k]
    return result


@jit
def square_root_update(members: Array, spectrum: Spectrum, power: float) -> Array:
    """The symmetric square-root update, which is also the Kalman-Bucy flow over `power`.

    The mean moves as in `transformed`, and the anomalies X become (I + power S Sᵀ)^(−½) X.
    """
    contraction = np.empty(len(spectrum.eigenvalues))
    for j in range(len(contraction)):
        contraction[j] = 1 / np.sqrt(1 + power * spectrum.eigenvalues[j])
    return transformed(members, spectrum, power, contraction)


@jit
def root_update(members: Array, residuals: Array) -> tuple[Array, float]:
    """The whole `square_root_update` and its log evidence, in one call from Python."""
    spectrum = spectrum_of(residuals)
    return square_root_update(members, spectrum, 1.0), log_evidence_of(spectrum, 1.0)


@jit
def perturbed_update(members: Array, residuals: Array, perturbations: Array) -> tuple[Array, float]:
    """xᵢ + K (perturbationᵢ − zᵢ) for each member, and the log evidence.

    K = Xᵀ S (I + Sᵀ S)⁻¹ / √(N − 1) is the Kalman gain for whitened observations.
    """
    n = len(members)
    spectrum = spectrum_of(residuals)
    contraction = np.empty(len(spectrum.eigenvalues))
    for j in range(len(contraction)):
        contraction[j] = 1 / (1 + spectrum.eigenvalues[j])
    result = transformed(members, spectrum, 1.0, contraction)  # the gain times y − H(xᵢ)
    weights = row_products(perturbations, product(spectrum.eigenvectors, centred(residuals)[1]))
    for i in range(n):
        for j in range(len(contraction)):
            weights[i, j] *= contraction[j] / (n - 1) if spectrum.eigenvalues[j] > 0 else 0.0
    components = product(spectrum.eigenvectors, centred(members)[1])
    multiply_into(result, weights, components, False, False, 1.0)
    return result, log_evidence_of(spectrum, 1.0)


@jit
def gaussian_log_evidence(residuals: Array) -> float:
    """−½ (log det C + δᵀ C⁻¹ δ), with C = I + Sᵀ S."""
    return log_evidence_of(spectrum_of(residuals), 1.0)


@jit
def marginal_spectrum(residuals: Array) -> Spectrum:
    """Each observation on its own, without directions: λ = var z, innovation √λ δ, and square δ².

    A localised filter does not believe its ensemble's correlations, so it judges by this.
    """
    n, p = residuals.shape
    eigenvalues = np.zeros(p)
    innovations = np.zeros(p)
    squares = np.zeros(p)  # at first the mean's offset from the first member
    for i in range(n):
        for k in range(p):
            squares[k] += (residuals[i, k] - residuals[0, k]) / n
    for i in range(n):
        for k in range(p):
            eigenvalues[k] += ((residuals[i, k] - residuals[0, k]) - squares[k]) ** 2 / (n - 1)
    for k in range(p):
        mean = residuals[0, k] + squares[k]
        innovations[k] = -np.sqrt(eigenvalues[k]) * mean
        squares[k] = mean**2
    return Spectrum(np.zeros((0, n)), eigenvalues, innovations, 0.0, squares)


@jit
def marginal_log_evidence(residuals: Array) -> float:
    """−½ Σ (log(1 + λ) + δ² / (1 + λ)) over the sensors, with λ = var z."""
    return log_evidence_of(marginal_spectrum(residuals), 1.0)


@jit
def widened(spectrum: Spectrum, variance_factor: float) -> Spectrum:
    """The spectrum of the same ensemble after inflation, in which S becomes √variance_factor S."""
    eigenvalues = spectrum.eigenvalues.copy()
    innovations = spectrum.innovations.copy()
    for j in range(len(innovations)):
        eigenvalues[j] *= variance_factor
        innovations[j] *= np.sqrt(variance_factor)
    return Spectrum(
        spectrum.eigenvectors,
        eigenvalues,
        innovations,
        spectrum.squared_innovation,
        spectrum.squares,
    )
