"""What keeps an update from doing harm."""

import numpy as np

from dafilter._numerics.anomalies import rejuvenate
from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.linalg import centred, column_products, orthonormalise, product
from dafilter._support.arguments import Array, Indices, Mask


@jit
def support(posterior: Array, prior: Array, is_chosen: Mask, reach: float, margin: float) -> None:
    """Keep each value within `reach` standard deviations of the new mean, or else within the prior's
    range, widened on each side by the share `margin` of it.

    An affine map can throw a member that lay apart far beyond anything that the model has produced.
    """
    n, d = posterior.shape
    for k in range(d):
        (mean, squares), least, most = _scatter(posterior, k), np.inf, -np.inf
        for i in range(n):
            least, most = min(least, prior[i, k]), max(most, prior[i, k])
        low = min(mean - reach * np.sqrt(squares / (n - 1)), least - margin * (most - least))
        high = max(mean + reach * np.sqrt(squares / (n - 1)), most + margin * (most - least))
        for i in range(n if is_chosen[k] else 0):
            posterior[i, k] = min(max(posterior[i, k], low), high)


@jit
def hold(
    posterior: Array, forecast: Array, taken: Array, losses: Array, growths: Array, ceilings: Array
) -> None:
    """Put each component's variance right, as far as the observations did not decide it.

    Args:
        taken: the share of its update that it takes, first.
        losses: the share of the forecast's variance that chance has taken. It is given back, but
            only up to the forecast's variance.
        growths: the log of the largest factor by which the variance may have grown.
        ceilings: the spread beyond which it may not grow at all.
    """
    n, d = posterior.shape
    for k in range(d):
        for i in range(n if taken[k] < 1 else 0):
            posterior[i, k] = forecast[i, k] + taken[k] * (posterior[i, k] - forecast[i, k])
        old, (mean, new) = _scatter(forecast, k)[1], _scatter(posterior, k)
        if new < old:
            wanted = min(old, new + losses[k] * old)
        else:
            wanted = min(new, old * np.exp(growths[k]), max(old, (n - 1) * ceilings[k] ** 2))
        for i in range(n if new > 0 and wanted != new else 0):
            posterior[i, k] += (np.sqrt(wanted / new) - 1) * (posterior[i, k] - mean)


@jit_in_place
def _scatter(x: Array, k: int) -> tuple[float, float]:
    """A column's mean, and its sum of squares about that."""
    offset, squares = 0.0, 0.0
    for i in range(len(x)):
        offset += (x[i, k] - x[0, k]) / len(x)
    for i in range(len(x)):
        squares += ((x[i, k] - x[0, k]) - offset) ** 2
    return x[0, k] + offset, squares


def renew(members: Array, share: float, kept: Indices, rng: np.random.Generator) -> None:
    """As `rejuvenate`, but the columns `kept` stay as they are, if that leaves room to mix."""
    n, d = members.shape
    if 0 < len(kept) < n / 2:
        members[:] = _renewed(
            members, kept, rng.standard_normal((min(d, n - 1) + len(kept), n)), share
        )
    else:
        rejuvenate(members, False, share, rng)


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
