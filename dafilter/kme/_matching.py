"""Move equal members until their mean and covariance are those of weighted ones."""

from collections.abc import Callable

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import column_products, eigen, product
from dafilter._support.arguments import Array
from dafilter.kme._frame import span_of, whitened


@jit
def weighted_axes(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weighted mean, and the variances along the principal axes, which are the rows."""
    n, d = points.shape
    mean, divisor = np.zeros(d), 0.0
    for i in range(n):
        divisor += weights[i] * (1 - weights[i])
        for k in range(d):
            mean[k] += weights[i] * points[i, k]
    scaled = np.empty((n, d))
    for i in range(n):
        share = np.sqrt(weights[i] / max(divisor, 1e-12))
        for k in range(d):
            scaled[i, k] = share * (points[i, k] - mean[k])
    axes = column_products(scaled, scaled)
    return mean, eigen(axes), axes


@jit
def matched_moments(points: Array, weights: Array) -> Array:
    """Whitened points, moved to the weighted mean and covariance by the shortest affine map.

    This matches the embeddings of the quadratic kernel exactly.
    """
    mean, variances, axes = weighted_axes(points, weights)
    for j in range(len(axes)):
        root = np.sqrt(np.sqrt(max(variances[j], 0.0)))
        for k in range(len(axes)):
            axes[j, k] *= root
    result = product(points, column_products(axes, axes))
    for i in range(len(points)):
        for k in range(len(axes)):
            result[i, k] += mean[k]
    return result


def equalised(members: Array, weights: Array) -> Array:
    """Equal members with the weighted mean and covariance. Unlike resampling, it makes no twins."""
    n, d = members.shape
    if d < n:
        frame = whitened(members)
        return frame.mean + matched_moments(frame.points, weights) @ frame.axes
    mean, coordinates, basis = span_of(members, standardise=True)
    return mean + equalised(coordinates, weights) @ basis


def gaussian_score(points: Array, weights: Array, least: float = 1e-9) -> Callable[[Array], Array]:
    """The score of the normal law with the weighted moments of whitened points.

    No direction's variance is taken to be under `least`.
    """
    mean, unbiased, axes = weighted_axes(points, weights)
    variances = unbiased * (1 - weights @ weights)
    precision = axes.T / np.maximum(variances, least) @ axes
    return lambda x: (mean - x) @ precision
