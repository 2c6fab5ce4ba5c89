"""How far to trust importance weights."""

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.linalg import centred
from dafilter._numerics.weights import effective_size, normalised
from dafilter._support.arguments import Array
from dafilter._tuning.constants import Tuning

_BISECTIONS = 60
_TINY = float(np.finfo(float).tiny)


@jit
def non_gaussianity(residuals: Array, gross: float) -> tuple[float, bool]:
    """The mean over the sensors of ½ (skewness² + excess kurtosis²), each over its variance by chance.

    That is 1 for normal samples (compare Jarque and Bera 1980). A sensor counts for at most ½ gross²,
    and the second result says whether any reached that.
    """
    n, p = residuals.shape
    if n < 5:
        return 1.0, False
    anomalies = centred(residuals)[1]
    powers = np.zeros((3, p))
    for i in range(n):
        for j in range(p):
            square = anomalies[i, j] ** 2
            powers[0, j] += square / n
            powers[1, j] += square * anomalies[i, j] / n
            powers[2, j] += square * square / n
    variance_of_skewness = 6 * (n - 2) / (n + 1) / (n + 3)
    variance_of_kurtosis = variance_of_skewness * 4 * n * (n - 3) / (n + 1) / (n + 5)
    total = 0.0
    is_plain = False
    for j in range(p):
        if not 1e-100 < powers[0, j] < 1e100:
            total += 1.0
            continue
        squared_skewness = powers[1, j] ** 2 / powers[0, j] ** 3
        excess = powers[2, j] / powers[0, j] ** 2 - 3 * (n - 1) / (n + 1)
        squares = squared_skewness / variance_of_skewness + excess**2 / variance_of_kurtosis
        total += 0.5 * min(squares, gross**2)
        is_plain |= squares >= gross**2
    return total / p, is_plain


@jit_in_place
def fewest_effective(n: int, dimensions: int, index: float, tuning: Tuning) -> float:
    """How far the members' effective size may fall; N or more means that weights are not used.

    Weights cost Monte Carlo variance, N / ESS − 1, and buy freedom from the Kalman step's bias,
    which grows with the index of non-Gaussianity. The one is allowed to grow with the other.
    """
    affordable = n / max(index - 1, 1.0)
    return max(affordable, tuning.members_per_dimension * dimensions)


@jit
def weighed(
    weights: Array, h: Array, most: float, share: float
) -> tuple[float, Array, float, float]:
    """`tempered` so that this share of the points stays effective, and then the effective size.

    No tempering brings back a point that the likelihood rules out, so those are not counted.
    """
    log_weights = np.empty(len(h))
    possible = 0
    for i in range(len(h)):
        log_weights[i] = np.log(max(weights[i], _TINY))
        possible += h[i] < np.inf
    alpha, new_weights, log_mean = tempered(log_weights, h, most, share * possible)
    return alpha, new_weights, log_mean, effective_size(new_weights)


@jit
def tempered(
    log_weights: Array, h: Array, most: float, fewest: float
) -> tuple[float, Array, float]:
    """The largest α ≤ `most`, to 2%, at which exp(log_weights − α h) keeps `fewest` effective points.

    Returns α, the weights, and the log of their sum before normalising.
    """
    exponents = np.empty(len(h))
    low = 0.0
    high = alpha = most
    for attempt in range(_BISECTIONS):
        for i in range(len(h)):
            exponents[i] = log_weights[i] - alpha * h[i] if h[i] < np.inf else -np.inf
        weights, log_total = normalised(exponents)
        is_enough = effective_size(weights) >= fewest
        if is_enough:
            low = alpha
        else:
            high = alpha
        if (is_enough and high - low <= 0.02 * high) or attempt == _BISECTIONS - 1:
            break
        alpha = (low + high) / 2 if low > 0 else high / 4
    return alpha, weights, log_total
