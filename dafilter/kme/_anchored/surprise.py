"""What one cycle's innovations do: a bounded inflation of its own, and doubt of a gross one."""

import numpy as np

from dafilter._analysis.constants import Tuning
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import Spectrum
from dafilter._numerics.linalg import centred, product
from dafilter._support.arguments import Array


@jit
def degrees_of_freedom(spectrum: Spectrum) -> float:
    """For signal: how many directions the observations decide."""
    total = 0.0
    for eigenvalue in spectrum.eigenvalues:
        total += eigenvalue / (1 + eigenvalue)
    return total


@jit
def variance_factor(spectrum: Spectrum, n: int, tuning: Tuning) -> float:
    """The likeliest factor, under an inverse-gamma prior that is firmer with more members."""
    factor = expected = 1 + tuning.sampling_loss * degrees_of_freedom(spectrum) / n
    firmness = tuning.firmness * n * max(1.0, n / 25)
    for _ in range(30):
        surprise, observed = 0.0, 0.0
        for j in range(len(spectrum.innovations)):
            total = 1 + factor * spectrum.eigenvalues[j]
            surprise += (factor * spectrum.innovations[j] / total) ** 2
            observed += (total - 1) / total
        factor = (firmness * expected + surprise) / (firmness + observed)
        factor = min(max(factor, 1.0), tuning.highest_surprise)
    return factor


@jit
def untapered(spectrum: Spectrum, residuals: Array, tapers: Array) -> Spectrum:
    """Tapering shrinks the innovations' noise, which would pass for a good fit. This puts it back."""
    n, innovations = len(residuals), spectrum.innovations.copy()
    along = product(spectrum.eigenvectors, centred(residuals)[1])
    for j in range(len(innovations)):
        missing = 0.0
        for k in range(len(tapers)):
            missing += along[j, k] ** 2 * (1 - tapers[k]) / (n - 1)
        innovations[j] = np.sqrt(innovations[j] ** 2 + missing)
    return Spectrum(spectrum.eigenvectors, spectrum.eigenvalues, innovations, 0.0, spectrum.squares)


@jit
def limited(residuals: Array, gross: float) -> tuple[Array, int]:
    """Residuals whose innovations are at most `gross` standard deviations, and how many were more."""
    n, p = residuals.shape
    (mean, anomalies), result, count = centred(residuals), residuals.copy(), 0
    for k in range(p):
        variance = 1.0
        for i in range(n):
            variance += anomalies[i, k] ** 2 / (n - 1)
        if abs(mean[k]) > gross * np.sqrt(variance):
            count += 1
            for i in range(n):
                result[i, k] = anomalies[i, k] + np.sign(mean[k]) * gross * np.sqrt(variance)
    return result, count
