"""How AnchoredKME reads an ensemble: how much to inflate, and how far to trust its weights."""

from typing import NamedTuple

import numpy as np

from dafilter._analysis.inflation import spread_score
from dafilter._numerics.compiled import jit
from dafilter._numerics.kalman import Spectrum
from dafilter._numerics.linalg import centred, product
from dafilter._numerics.weights import effective_size, normalised
from dafilter._support.arguments import Array
from dafilter.kme._frame import Frame
from dafilter.kme._matching import matched_moments

_SAMPLING_LOSS = 0.5  # variance lost for each observed direction, times N
_GAUSSIAN_UP_TO = 1.1  # of the index below, which averages 1 on normal samples
_TRUST = 6.0  # Monte Carlo variance accepted for each unit of that index
_FEWEST_FOR_EACH_DIMENSION = 1.5  # effective members
_FEWEST_SHARE = 0.04  # of N
_ESTIMATION_LOSS = 4.0  # variance added for weighted moments, times the effective size


class Diagnosis(NamedTuple):
    variance_factor: float  # for this analysis
    score: float  # and its
    information: float  # for the slowly learned level of inflation
    non_gaussianity: float


@jit
def diagnose(residuals: Array, spectrum: Spectrum, taper: Array, level: float) -> Diagnosis:
    """`level` is the variance factor learned so far; `taper` is empty without localisation."""
    n, anomalies = len(residuals), centred(residuals)[1]
    innovations = spectrum.innovations.copy()
    if len(taper):  # tapering shrinks the innovations' noise, which would pass for a good fit
        along = product(spectrum.eigenvectors, anomalies)
        for j in range(len(innovations)):
            missing = 0.0
            for k in range(len(taper)):
                missing += along[j, k] ** 2 * (1 - taper[k]) / (n - 1)
            innovations[j] = np.sqrt(innovations[j] ** 2 + missing)
    corrected = Spectrum(spectrum.eigenvectors, spectrum.eigenvalues, innovations, 0.0)
    score, information = spread_score(corrected, level)
    index = _non_gaussianity(anomalies, spectrum.eigenvalues)
    return Diagnosis(_variance_factor(corrected, level, n), score, information, index)


@jit
def _variance_factor(spectrum: Spectrum, level: float, n: int) -> float:
    """The likeliest factor, under an inverse-gamma prior that is firmer with more members."""
    observed = 0.0
    for eigenvalue in spectrum.eigenvalues:
        observed += eigenvalue / (1 + eigenvalue)
    factor = expected = level * (1 + _SAMPLING_LOSS * observed / n)
    firmness = n * max(1.0, n / 25)
    for _ in range(30):
        surprise, observed = 0.0, 0.0
        for j in range(len(spectrum.innovations)):
            total = 1 + factor * spectrum.eigenvalues[j]
            surprise += (factor * spectrum.innovations[j] / total) ** 2
            observed += (total - 1) / total
        factor = max((firmness * expected + surprise) / (firmness + observed), 1.0)
    return factor


@jit
def _non_gaussianity(anomalies: Array, eigenvalues: Array) -> float:
    """Squared skewness and excess kurtosis (after Mardia 1970), over their values by chance.

    Each direction counts by its variance, since the sharply observed ones decide the update.
    """
    n, p = anomalies.shape
    skew, fourth = np.zeros(p), 0.0
    for i in range(n):
        length = 0.0
        for k in range(p):
            length += anomalies[i, k] ** 2
        fourth += length**2 / n
        for k in range(p):
            skew[k] += length * anomalies[i, k] / n
    s1, s2, s3, s4, third = 0.0, 0.0, 0.0, 0.0, 0.0
    for eigenvalue in eigenvalues:
        biased = eigenvalue * (n - 1) / n
        s1, s2, s3, s4 = s1 + biased, s2 + biased**2, s3 + biased**3, s4 + biased**4
    for value in skew:
        third += value**2
    if n < 5 or not 0 < s4 < np.inf:
        return 1.0
    chance = (n - 2) / (n + 1) / (n + 3)
    excess = fourth - (s1**2 + 2 * s2) * (n - 1) / (n + 1)
    of_skew = third / ((2 * s1 * s2 + 4 * s3) * chance)
    of_kurtosis = excess**2 / ((8 * s2**2 + 16 * s4) * chance * (n - 3) / (n + 1) * n / (n + 5))
    return (of_skew + of_kurtosis) / 2


@jit
def fewest_effective(n: int, rank: int, non_gaussianity: float) -> float:
    """How far the effective size may fall; N or more means that weights should not be used.

    Weights cost Monte Carlo variance, N / ESS − 1, and buy freedom from the Kalman step's bias,
    which grows with the index of non-Gaussianity. The one is allowed to grow with the other.
    """
    surplus = max(non_gaussianity - _GAUSSIAN_UP_TO, 0.0)
    affordable = n / (1 + _TRUST * surplus * (1 + surplus))
    return max(affordable, _FEWEST_SHARE * n + _FEWEST_FOR_EACH_DIMENSION * rank)


@jit
def tempered(h: Array, most: float, fewest: float) -> tuple[float, Array, float]:
    """The largest α ≤ `most` at which exp(−α h) keeps `fewest` effective members.

    Returns α, the weights, and the log of their mean before normalising.
    """
    n, exponents = len(h), np.empty(len(h))
    low, high, alpha = 0.0, most, most
    for attempt in range(200):
        for i in range(n):
            exponents[i] = -alpha * h[i] if h[i] < np.inf else -np.inf
        weights, log_total = normalised(exponents)
        enough = effective_size(weights) >= fewest
        low, high = (alpha, high) if enough else (low, alpha)
        if (enough and high - low <= 0.02 * high) or attempt >= 60:
            break
        alpha = (low + high) / 2 if low > 0 else high / 4
    return alpha, weights, log_total - np.log(n)


@jit
def anchored(frame: Frame, weights: Array) -> Array:
    """Equal members with the weighted moments, widened for the error in estimating those."""
    uncertain = 1 + _ESTIMATION_LOSS * (1 / effective_size(weights) - 1 / len(weights))
    result = product(matched_moments(frame.points, weights, uncertain), frame.axes)
    for i in range(len(weights)):
        for k in range(len(frame.mean)):
            result[i, k] += frame.mean[k]
    return result
