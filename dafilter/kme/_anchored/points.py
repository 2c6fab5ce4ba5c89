"""Weighted points: their moments, and equal points that stand for them and keep their shape."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import at
from dafilter._numerics.linalg import column_products, lapack_eigen, product
from dafilter._support.arguments import Array, Indices

EPSILON = float(np.finfo(float).eps)
_DEPENDENT = 1e-13  # the share of a variance below which it is taken to follow from the others


class Moments(NamedTuple):
    """A mean, and a root R of the covariance Rᵀ R. It is upper triangular, and rows may be zero."""

    mean: Array
    root: Array


@jit
def moments_of(points: Array, weights: Array) -> Moments:
    """With the divisor 1 − Σ w², for weights that are scaled to add up to 1."""
    d = points.shape[1]
    moments = Moments(np.empty(d), np.empty((d, d)))
    _moments_into(moments.mean, moments.root, points, weights, 0, len(points))
    return moments


@jit
def moments_of_equal(points: Array) -> Moments:
    weights = np.empty(len(points))
    weights.fill(1.0)
    return moments_of(points, weights)


@jit_in_place
def _moments_into(
    mean: Array, root: Array, points: Array, weights: Array, first: int, stop: int
) -> None:
    d = len(mean)
    begin = np.uint64(first)  # unsigned, so that the sums vectorise
    end = np.uint64(stop)
    total = squares = 0.0
    for i in range(begin, end):
        total += weights[i]
        squares += weights[i] ** 2
    for k in range(d):
        offset = 0.0  # from the first point, so that a constant column keeps its bits
        for i in range(begin, end):
            offset += weights[i] * (points[i, k] - points[first, k])
        mean[k] = points[first, k] + offset / total
    divisor = max(total - squares / total, 1e-12 * total)
    # Cholesky's method, by columns of the covariance as they are summed.
    for k in range(d):
        for j in range(d):
            root[j, k] = 0.0
        for j in range(k + 1):
            covariance = 0.0
            for i in range(begin, end):
                covariance += weights[i] * (points[i, j] - mean[j]) * (points[i, k] - mean[k])
            rest = covariance / divisor
            for row in range(j):
                rest -= root[row, j] * root[row, k]
            if j < k:
                root[j, k] = rest / root[j, j] if root[j, j] > 0 else 0.0
            elif rest > _DEPENDENT * covariance / divisor:
                root[k, k] = np.sqrt(rest)


@jit
def standardised(points: Array, moments: Moments) -> Array:
    """The u with points = mean + u · root. It is 0 where the root's row is."""
    n, d = points.shape
    result = np.zeros((n, d))
    for k in range(d):
        if moments.root[k, k] > 0:
            for i in range(n):
                rest = points[i, k] - moments.mean[k]
                for j in range(k):
                    rest -= result[i, j] * moments.root[j, k]
                result[i, k] = rest / moments.root[k, k]
    return result


@jit
def with_moments_of(points: Array, others: Array, weights: Array) -> Array:
    """Equal points, given the moments of the weighted others.

    The map is the affine one that is shortest in the others' metric. It matches the mean embeddings of
    the quadratic kernel exactly.
    """
    target = moments_of(others, weights)
    u = standardised(points, target)
    present = moments_of_equal(u)
    axes = column_products(present.root, present.root)
    variances = lapack_eigen(axes)
    for j in range(len(axes)):
        scale = variances[j] ** -0.25 if variances[j] > _DEPENDENT * variances[-1] else 0.0
        for k in range(len(axes)):
            axes[j, k] *= scale
    for i in range(len(u)):
        for k in range(len(axes)):
            u[i, k] -= present.mean[k]
    result = product(u, product(column_products(axes, axes), target.root))
    for i in range(len(u)):
        for k in range(len(axes)):
            result[i, k] += target.mean[k]
    return result


@jit
def least_kurtosis(points: Array, weights: Array) -> float:
    """The least of kurtosis − skewness² over the components. It is 1 for two spikes of any masses."""
    least = np.inf
    for k in range(points.shape[1]):
        mean = second = third = fourth = 0.0
        for i in range(len(points)):
            mean += weights[i] * (points[i, k] - points[0, k])
        for i in range(len(points)):
            anomaly = (points[i, k] - points[0, k]) - mean
            second += weights[i] * anomaly**2
            third += weights[i] * anomaly**3
            fourth += weights[i] * anomaly**4
        if second**3 > 0:
            least = min(least, fourth / second**2 - third**2 / second**3)
    return least


@jit
def cells_of(points: Array, weights: Array, fewest: float) -> tuple[Array, Array, Indices]:
    """A k-d tree: cut each cell in two at its mean, while it has 2 · `fewest` effective points.

    The cut is across the component that has kept the largest share of its whole variance.
    Returns the points and weights, cell after cell, and where each cell starts.
    """
    n, d = points.shape
    points = points.copy()
    weights = weights.copy()
    whole = np.empty(d)
    starts = np.zeros(n + 1, np.intp)
    stops = np.empty(n + 1, np.intp)  # of the cells that wait, the next one last
    stops[0] = n
    waiting = 1
    count = 0
    while waiting:
        first = starts[count]
        stop = stops[waiting - 1]
        total = squares = 0.0
        for weight in weights[first:stop]:
            total += weight
            squares += weight**2
        middle = first
        # Equal weights can give exactly that number, and rounding must not decide the tie.
        if total**2 >= 1.999999 * fewest * squares > 0:
            middle = _cut(points, weights, first, stop, total, whole)
        if first < middle < stop:
            stops[waiting] = middle
            waiting += 1
        else:
            count += 1
            starts[count] = stop
            waiting -= 1
    return points, weights, starts[: count + 1]


@jit_in_place
def _cut(points: Array, weights: Array, first: int, stop: int, total: float, whole: Array) -> int:
    """Bring a cell's points below the cut to its front, and return where the others start.

    The first cut, which is of all points, notes their variances in `whole`.
    """
    begin = np.uint64(first)
    end = np.uint64(stop)
    widest = 0
    largest = threshold = 0.0
    for k in range(points.shape[1]):
        mean = variance = 0.0
        for i in range(begin, end):
            mean += weights[i] * (points[i, k] - points[first, k])
        mean = points[first, k] + mean / total
        for i in range(begin, end):
            variance += weights[i] * (points[i, k] - mean) ** 2
        if stop - first == len(points):
            whole[k] = variance
        if variance > 1.000001 * largest * whole[k]:  # the earlier wins a tie, whatever the units
            widest = k
            largest = variance / whole[k]
            threshold = mean
    middle = first
    for i in range(first, stop):
        # A point above the cut is swapped with itself, since a branch here could not be predicted.
        is_below = at(points, i, widest) < threshold
        here = np.uint64(i)
        there = np.uint64(middle if is_below else i)
        weights[here], weights[there] = weights[there], weights[here]
        for k in range(points.shape[1]):
            points[here, k], points[there, k] = points[there, k], points[here, k]
        middle += is_below
    return middle


def even_normals(count: int, size: int, rng: np.random.Generator) -> Array:
    """Standard normal rows, of which any run of neighbours covers the law evenly.

    Row i is Φ⁻¹ of the fractions of shift + i √primes, a lattice with a random shift. Neighbouring
    points then get jitter that all but cancels, so the density has far smaller ripples.
    """
    from scipy.special import ndtri  # slow to import

    fractions = _lattice(count, size) + rng.random(size)[:, None]
    fractions -= np.floor(fractions)
    return np.ascontiguousarray(ndtri(np.maximum(fractions, EPSILON)).T)


@functools.lru_cache(maxsize=8)
def _lattice(count: int, size: int) -> Array:
    """(size, count), since NumPy is slow along short rows."""
    numbers = itertools.count(2)
    primes = (k for k in numbers if all(k % j for j in range(2, math.isqrt(k) + 1)))
    steps = np.sqrt([*itertools.islice(primes, size)])
    return np.asarray(steps[:, None] * np.arange(count) % 1)


@jit
def parents_of(weights: Array, count: int, uniform: float) -> Indices:
    """Systematic resampling: the points at the cumulative weights (i + uniform) / count."""
    parents = np.empty(count, np.intp)
    parent = 0
    total = weights[0]
    for i in range(count):
        while total <= (i + uniform) / count and parent < len(weights) - 1:
            parent += 1
            total += weights[parent]
        parents[i] = parent
    return parents


@jit
def jittered(
    points: Array, weights: Array, starts: Indices, uniform: float, normals: Array, share: float
) -> Array:
    """As many equal points as there are `normals`, which are overwritten. From `cells_of`.

    Each is m + √(1 − share²) (its parent − m) + share · normal · R, with the moments m and R of the
    parent's cell (after Liu and West 2001). So points stay on a thin, curved set, and in their mode.
    """
    count, d = normals.shape
    parents = parents_of(weights, count, uniform)
    mean = np.empty(d)
    root = np.empty((d, d))
    kept = np.sqrt(1 - share**2)
    cell = 0
    for i in range(count):
        if parents[i] >= starts[cell]:
            while parents[i] >= starts[cell]:
                cell += 1
            _moments_into(mean, root, points, weights, starts[cell - 1], starts[cell])
        for k in range(d - 1, -1, -1):  # from the last, as each reads only the normals before it
            noise = 0.0
            for j in range(k + 1):
                noise += normals[i, j] * root[j, k]
            normals[i, k] = mean[k] + kept * (points[parents[i], k] - mean[k]) + share * noise
    return normals
