"""Move equal members until their embedding matches that of weighted ones."""

import numpy as np

from dafilter._core.arguments import Array
from dafilter._core.compiled import jit
from dafilter._core.linalg import column_products, eigen, product
from dafilter.kme._frame import span_of, whitened


@jit
def matched_moments(points: Array, weights: Array) -> Array:
    """Whitened points, moved to the weighted mean and covariance by the shortest affine map.

    This matches the embeddings of the quadratic kernel exactly.
    """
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
    vectors = column_products(scaled, scaled)
    variances = eigen(vectors)
    for j in range(d):
        for k in range(d):
            vectors[j, k] *= max(variances[j], 0.0) ** 0.25
    result = product(points, column_products(vectors, vectors))
    for i in range(n):
        for k in range(d):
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
