"""What keeps an update from doing harm."""

import numpy as np

from dafilter._analysis.anomalies import rejuvenated
from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import centred, column_products, orthonormalise, product
from dafilter._support.arguments import Array, Indices


@jit
def supported(posterior: Array, prior: Array, reach: float, margin: float) -> Array:
    """Each value within `reach` standard deviations of the new mean, or else within the prior's
    range, widened on each side by the share `margin` of it.

    An affine map can throw a member that lay apart far beyond anything that the model has produced.
    """
    n, d = posterior.shape
    (mean, anomalies), result = centred(posterior), posterior.copy()
    for k in range(d):
        variance = 0.0
        for i in range(n):
            variance += anomalies[i, k] ** 2 / (n - 1)
        low, high = mean[k] - reach * np.sqrt(variance), mean[k] + reach * np.sqrt(variance)
        least, most = np.inf, -np.inf
        for i in range(n):
            least, most = min(least, prior[i, k]), max(most, prior[i, k])
        low, high = (
            min(low, least - margin * (most - least)),
            max(high, most + margin * (most - least)),
        )
        for i in range(n):
            result[i, k] = min(max(posterior[i, k], low), high)
    return result


@jit
def with_variances_held(
    posterior: Array, forecast: Array, losses: Array, growths: Array, ceilings: Array
) -> Array:
    """Each component with its variance put right, as far as the observations did not decide it.

    Args:
        losses: the share of the forecast's variance that chance has taken. It is given back, but
            only up to the forecast's variance.
        growths: the log of the largest factor by which the variance may have grown.
        ceilings: the spread beyond which it may not grow at all.
    """
    n, d = posterior.shape
    before, after, result = centred(forecast)[1], centred(posterior)[1], posterior.copy()
    for k in range(d):
        old, new = 0.0, 0.0
        for i in range(n):
            old, new = old + before[i, k] ** 2, new + after[i, k] ** 2
        if new < old:
            wanted = min(old, new + losses[k] * old)
        else:
            wanted = min(new, old * np.exp(growths[k]), max(old, (n - 1) * ceilings[k] ** 2))
        if new > 0 and wanted != new:
            for i in range(n):
                result[i, k] += (np.sqrt(wanted / new) - 1) * after[i, k]
    return result


def renewed(members: Array, share: float, kept: Indices, rng: np.random.Generator) -> Array:
    """As `rejuvenated`, but the columns `kept` stay as they are, if that leaves room to mix."""
    n, d = members.shape
    if not 0 < len(kept) < n / 2:
        return rejuvenated(members, share, rng)
    return _renewed(members, kept, rng.standard_normal((min(d, n - 1) + len(kept), n)), share)


@jit
def _renewed(members: Array, kept: Indices, draws: Array, share: float) -> Array:
    """The anomalies are (an orthonormal frame) × (coordinates), and the frame begins with `kept`."""
    (n, d), count = members.shape, len(kept)
    mean, anomalies = centred(members)
    frame = np.empty(draws.shape)
    for j in range(len(frame)):
        total = 0.0
        for i in range(n):
            total += draws[j, i] / n
        for i in range(n):
            draws[j, i] -= total
        for i in range(n):
            if j < count or d < n:
                frame[j, i] = anomalies[i, kept[j] if j < count else j - count]
            else:  # with more components than members, the frame spans all anomalies
                frame[j, i] = (i == j - count) - 1 / n
    triangle = orthonormalise(frame)
    coordinates, old = product(frame, anomalies), np.sqrt((1 - share**2) * (n - 1))
    for j in range(len(frame)):
        noise = share if j >= count and triangle[j, j] > 0 else 0.0
        for i in range(n):
            frame[j, i] = old * frame[j, i] + noise * draws[j, i]
    orthonormalise(frame)
    result = column_products(frame, coordinates)
    for i in range(n):
        for k in range(d):
            result[i, k] += mean[k]
        for k in kept:
            result[i, k] = members[i, k]
    return result
