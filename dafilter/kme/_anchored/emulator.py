"""Carry many points through a forecast that the model made for a few: a conditional mean embedding.

The members' forecasts are interpolated, as a function of their starts, by the kernel |a − b|³ and a
linear part. That spline has no length to tune. Leaving out each member in turn shows its error.
"""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import column_products
from dafilter._support.arguments import Array, Indices
from dafilter.kme._anchored.points import moments_of, standardised

_MOST_MEMBERS = 100  # that are interpolated, since the cost grows with their cube
_NUGGET = 1e-6  # keeps the system regular where two members nearly coincide
_UPPER_QUARTILE = 1.32  # of the square of a standard normal variable


class Emulated(NamedTuple):
    points: Array
    unexplained: float  # the share of the forecast's variance that leaving a member out misses


def emulated(starts: Array, forecasts: Array, points: Array, rng: np.random.Generator) -> Emulated:
    """The forecasts of the `points`, each with a draw of the interpolation's error.

    That is the error of leaving out the nearest member, times a normal number, and times the point's
    distance from that member over that member's from its own nearest, up to 1.
    """
    stride = -(-len(starts) // _MOST_MEMBERS)
    starts = np.ascontiguousarray(starts[::stride])
    forecasts = forecasts[::stride]
    n = len(starts)
    moments = moments_of(starts, np.full(n, 1 / n))
    spread = np.sqrt((moments.root**2).sum(axis=0))
    scales = np.divide(1.0, spread, out=np.zeros(len(spread)), where=spread > 0)

    at_members, _, gaps = _features(starts, starts, standardised(starts, moments), scales, True)
    system = np.zeros((len(at_members), len(at_members)))
    system[:, :n] = at_members
    system[:n, n:] = at_members[n:].T
    system.flat[:: len(system) + 1] = _NUGGET * np.where(np.arange(len(system)) < n, 1.0, -_NUGGET)
    inverse = np.linalg.inv(system)
    changes = forecasts - forecasts[0]
    coefficients = inverse[:, :n] @ changes
    errors = coefficients[:n] / inverse.diagonal()[:n, None]  # Rippa (1999)

    features, nearest, distances = _features(
        starts, points, standardised(points, moments), scales, False
    )
    sizes = np.minimum(distances / (gaps[nearest] + _NUGGET), 1.0)
    sizes *= rng.standard_normal(len(points))
    result = (
        forecasts[0] + column_products(features, coefficients) + sizes[:, None] * errors[nearest]
    )
    # A quartile is not swayed by the few members that lie where the model folds sharply.
    shares = (errors**2 / (changes.var(axis=0) + 1e-300)).max(axis=1)
    return Emulated(result, min(float(np.sort(shares)[3 * n // 4]) / _UPPER_QUARTILE, 1.0))


@jit
def _features(
    starts: Array, points: Array, linear: Array, scales: Array, are_the_starts: bool
) -> tuple[Array, Indices, Array]:
    """A column for each point: |scales · (point − start)|³ for each start, 1, and its row of `linear`.

    Also the nearest start to each point, other than itself, and the distance to that.
    """
    n, d = starts.shape
    count = len(points)
    columns = points.T.copy()
    features = np.zeros((n + 1 + d, count))
    nearest = np.zeros(count, np.intp)
    distances = np.full(count, np.inf)
    for i in range(n):
        row = features[i]
        for k in range(d):
            start = starts[i, k]
            scale = scales[k]
            for j in range(count):
                row[j] += (scale * (columns[k, j] - start)) ** 2
        for j in range(count):
            row[j] = np.sqrt(row[j])
        for j in range(count):
            if row[j] < distances[j] and not (are_the_starts and i == j):
                distances[j] = row[j]
                nearest[j] = i
        for j in range(count):
            row[j] = row[j] * row[j] * row[j]
    for j in range(count):
        features[n, j] = 1.0
        for k in range(d):
            features[n + 1 + k, j] = linear[j, k]
    return features, nearest, distances
