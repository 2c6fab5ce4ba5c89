"""Carry many points through a forecast that the model made for a few: a conditional mean embedding.

The members' forecasts are interpolated, as a function of their starts, by the kernel |a − b|³ and a
linear part. That spline has no length to tune. Leaving out each member in turn shows its error.
"""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import at
from dafilter._numerics.linalg import centred, column_products, inverse_of, transposed
from dafilter._support.arguments import Array, Indices
from dafilter.kme._anchored.points import Moments, moments_of_equal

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
    forecasts = np.ascontiguousarray(forecasts[::stride])
    result, shares = _carried(starts, forecasts, points, rng.standard_normal(len(points)))
    # A quartile is not swayed by the few members that lie where the model folds sharply.
    quartile = sorted(shares.tolist())[3 * len(starts) // 4]
    return Emulated(result, min(quartile / _UPPER_QUARTILE, 1.0))


@jit
def _carried(starts: Array, forecasts: Array, points: Array, normals: Array) -> tuple[Array, Array]:
    """The points' forecasts, and for each member the largest (its error)² / variance of a component."""
    n, size = forecasts.shape
    moments = moments_of_equal(starts)
    at_members, _, gaps = _features(starts, starts, moments, True)
    terms = len(at_members)
    system = np.zeros((terms, terms))
    for row in range(terms):
        for i in range(n):
            system[row, i] = system[i, row] = at_members[row, i]
        system[row, row] = _NUGGET if row < n else -_NUGGET * _NUGGET
    inverse = inverse_of(system)
    mean, anomalies = centred(forecasts)
    coefficients = column_products(inverse[:n], anomalies)

    errors = np.empty((n, size))
    shares = np.zeros(n)
    for k in range(size):
        variance = 1e-300
        for i in range(n):
            variance += anomalies[i, k] * anomalies[i, k] / n
        for i in range(n):
            errors[i, k] = coefficients[i, k] / inverse[i, i]  # Rippa (1999)
            shares[i] = max(shares[i], errors[i, k] * errors[i, k] / variance)

    features, nearest, distances = _features(starts, points, moments, False)
    result = column_products(features, coefficients)
    for j in range(len(points)):
        i = nearest[j]
        draw = normals[j] * min(distances[j] / (gaps[i] + _NUGGET), 1.0)
        for k in range(size):
            result[j, k] += mean[k] + draw * at(errors, i, k)
    return result, shares


@jit
def _features(
    starts: Array, points: Array, moments: Moments, are_the_starts: bool
) -> tuple[Array, Indices, Array]:
    """A column for each point: |point − start|³ for each start, 1, and the `standardised` point.

    Distances are in units of the starts' spreads. Also returns the nearest start to each point, other
    than itself, and the distance to that.
    """
    n, d = starts.shape
    count = len(points)
    root = moments.root
    columns = transposed(points)
    features = np.zeros((n + 1 + d, count))
    nearest = np.zeros(count, np.intp)
    distances = np.empty(count)
    for j in range(count):
        features[n, j] = 1.0
        distances[j] = np.inf
    for k in range(d):
        column = columns[k]
        variance = 0.0
        for earlier in range(k + 1):
            variance += root[earlier, k] * root[earlier, k]
        for i in range(n if variance > 0 else 0):
            _add_squares(features[i], column, starts[i, k], 1 / np.sqrt(variance))
        if root[k, k] > 0:
            _add(features[n + 1 + k], column, moments.mean[k], 1 / root[k, k])
            for earlier in range(k):
                factor = -root[earlier, k] / root[k, k]
                _add(features[n + 1 + k], features[n + 1 + earlier], 0.0, factor)
    for i in range(n):
        row = features[i]
        itself = i if are_the_starts else -1
        for j in range(count):
            distance = np.sqrt(row[j])
            row[j] *= distance
            is_nearest = (distance < distances[j]) & (j != itself)
            distances[j] = distance if is_nearest else distances[j]
            nearest[j] += is_nearest * (i - nearest[j])
    return features, nearest, distances


@jit_in_place
def _add(sums: Array, values: Array, centre: float, scale: float) -> None:
    for j in range(len(sums)):
        sums[j] += scale * (values[j] - centre)


@jit_in_place
def _add_squares(sums: Array, values: Array, centre: float, scale: float) -> None:
    for j in range(len(sums)):
        offset = scale * (values[j] - centre)
        sums[j] += offset * offset
