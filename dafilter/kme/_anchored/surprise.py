"""What one cycle's innovations do: a bounded inflation of its own, and doubt of a gross one."""

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.kalman import Spectrum
from dafilter._numerics.linalg import centred
from dafilter._numerics.tridiagonal import traces
from dafilter._support.arguments import Array
from dafilter._tuning.constants import Tuning


@jit
def degrees_of_freedom(spectrum: Spectrum) -> float:
    """For signal: how many directions the observations decide."""
    total = 0.0
    for eigenvalue in spectrum.eigenvalues:
        total += eigenvalue / (1 + eigenvalue)
    return total


@jit
def variance_factor(spectrum: Spectrum, n: int, untapered: float, tuning: Tuning) -> float:
    """The likeliest factor, under an inverse-gamma prior that is firmer with more members.

    Tapering shrinks the innovations' noise, which would pass for a good fit. The share `untapered` of
    it is put back.
    """
    factor = expected = 1 + tuning.sampling_loss * degrees_of_freedom(spectrum) / n
    for _ in range(30):
        surprise, observed = 0.0, 0.0
        for j in range(len(spectrum.innovations)):
            square = spectrum.innovations[j] ** 2 + untapered * spectrum.eigenvalues[j]
            total = 1 + factor * spectrum.eigenvalues[j]
            surprise += square * (factor / total) ** 2
            observed += (total - 1) / total
        factor = _likelier(expected, surprise, observed, n, tuning)
    return factor


@jit_in_place
def factor_from_band(
    band: Array, size: int, n: int, untapered: float, tuning: Tuning
) -> tuple[float, float]:
    """The same from a tridiagonal form, and the degrees of freedom."""
    decided = traces(band, size, 1.0)[0]
    factor = expected = 1 + tuning.sampling_loss * decided / n
    for _ in range(30):
        observed, noise, squares = traces(band, size, factor)
        # The band's b gives the mean's weights, so it is the innovations' projection over √(N − 1).
        surprise = factor * (factor * (n - 1) * squares + untapered * noise)
        factor, before = _likelier(expected, surprise, observed, n, tuning), factor
        if abs(factor - before) < 1e-4:
            break
    return factor, decided


@jit_in_place
def _likelier(expected: float, surprise: float, observed: float, n: int, tuning: Tuning) -> float:
    firmness = tuning.firmness * n * max(1.0, n / 25)
    return min(
        max((firmness * expected + surprise) / (firmness + observed), 1.0), tuning.highest_surprise
    )


def limited(residuals: Array, gross: float) -> Array:
    """With innovations of at most `gross` standard deviations."""
    mean, anomalies = centred(residuals)
    most = gross * np.sqrt(1 + (anomalies**2).sum(axis=0) / (len(residuals) - 1))
    return np.where(abs(mean) > most, anomalies + mean.clip(-most, most), residuals)
