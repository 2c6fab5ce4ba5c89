"""How far to trust importance weights, and how to move equal members to them."""

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, product
from dafilter._numerics.weights import effective_size, normalised
from dafilter._support.arguments import Array
from dafilter._tuning.constants import Tuning
from dafilter.kme._frame import Frame
from dafilter.kme._matching import matched_moments


@jit
def non_gaussianity(residuals: Array, eigenvalues: Array) -> float:
    """Squared skewness and excess kurtosis (after Mardia 1970), over their values by chance.

    Each direction counts by its variance, since the sharply observed ones decide the update.
    """
    (n, p), anomalies = residuals.shape, centred(residuals)[1]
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
    return index_from(third, fourth, (s1, s2, s3, s4), n)


@jit
def index_from(
    third: float, fourth: float, sums: tuple[float, float, float, float], n: int
) -> float:
    """From |mean of |z|² z|², the mean of |z|⁴, and the sums of the variances' first four powers."""
    s1, s2, s3, s4 = sums
    if n < 5 or not 0 < s4 < np.inf:
        return 1.0
    chance = (n - 2) / (n + 1) / (n + 3)
    excess = fourth - (s1**2 + 2 * s2) * (n - 1) / (n + 1)
    of_skew = third / ((2 * s1 * s2 + 4 * s3) * chance)
    of_kurtosis = excess**2 / ((8 * s2**2 + 16 * s4) * chance * (n - 3) / (n + 1) * n / (n + 5))
    return (of_skew + of_kurtosis) / 2


@jit
def fewest_effective(n: int, rank: int, index: float, tuning: Tuning) -> float:
    """How far the effective size may fall; N or more means that weights should not be used.

    Weights cost Monte Carlo variance, N / ESS − 1, and buy freedom from the Kalman step's bias,
    which grows with the index of non-Gaussianity. The one is allowed to grow with the other.
    """
    surplus = max(index - tuning.gaussian_up_to, 0.0)
    affordable = n / (1 + tuning.trust * surplus * (1 + surplus))
    return max(affordable, tuning.fewest_share * n + tuning.fewest_per_dimension * rank)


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
def anchored(frame: Frame, weights: Array, estimation_loss: float) -> Array:
    """Equal members with the weighted moments, widened for the error in estimating those."""
    uncertain = 1 + estimation_loss * (1 / effective_size(weights) - 1 / len(weights))
    result = product(matched_moments(frame.points, weights, uncertain), frame.axes)
    for i in range(len(weights)):
        for k in range(len(frame.mean)):
            result[i, k] += frame.mean[k]
    return result
