"""The kernel velocity from a few features, in time linear in N.

In few dimensions K has a tiny numerical rank m. Pivoted Cholesky, K ≈ L Lᵀ, gives features φ with
G = L B Lᵀ and f = L g, where B = mean ∇φ C ∇φᵀ. With LᵀL = U Uᵀ, the coefficients of the features
are U (Uᵀ B U + εI)⁻¹ Uᵀ g.
"""

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import (
    cholesky,
    column_products,
    lower_gram_into,
    product,
    triangular_solve,
)
from dafilter._support.arguments import Array, Indices
from dafilter.kme._flow.dense import regularised_solve
from dafilter.kme._flow.scheme import Anchor, Scheme
from dafilter.kme._kernel_matrices import IMQ_CODE, exponential, kernel_matrices

_TOLERANCE = 1e-13  # of what the features miss of k(x, x) = 1


@jit
def most_features(n: int, d: int) -> int:
    """Up to how many this form beats the dense one; 0 if so few cannot be enough."""
    most, polynomials = int(n / np.sqrt(2.0 + 2 * d)), 1.0
    for degree in range(1, 7):
        polynomials *= (d + degree) / degree
    return most if most > 2 * polynomials else 0


@jit
def features_of(x: Array, kernel: int, bandwidth: float, most: int) -> tuple[Array, Array, Indices]:
    """Lᵀ (m, N), the pivots' W (m, N), and the pivots; none if more than `most` are needed."""
    n, d = x.shape
    if most == 0:
        return x[:0], x[:0], np.empty(0, np.intp)
    columns, scale = x.T.copy(), 1 / bandwidth**2
    features, slopes, pivots = np.empty((most, n)), np.empty((most, n)), np.empty(most, np.intp)
    missed, pivot = np.ones(n), 0
    for j in range(most):
        row, slope, pivots[j] = features[j], slopes[j], pivot
        row.fill(0.0)
        for k in range(d):
            centre = columns[k, pivot]
            for i in range(n):
                row[i] += (columns[k, i] - centre) ** 2 * scale
        if kernel == IMQ_CODE:
            for i in range(n):
                row[i] = 1 / np.sqrt(1 + row[i])
                slope[i] = row[i] ** 3 * scale
        else:
            for i in range(n):
                row[i] = exponential(-0.5 * row[i])
                slope[i] = row[i] * scale
        for earlier in range(j):
            overlap, other = features[earlier, pivot], features[earlier]
            for i in range(n):
                row[i] -= overlap * other[i]
        inverse = 1 / np.sqrt(missed[pivot])
        for i in range(n):
            row[i] *= inverse
            missed[i] -= row[i] ** 2
        largest = _TOLERANCE
        for i in range(n):
            if missed[i] > largest:
                largest, pivot = missed[i], i
        if largest == _TOLERANCE:
            return features[: j + 1], slopes[: j + 1], pivots[: j + 1]
    return features[:0], slopes[:0], pivots[:0]


@jit
def low_rank_velocity(
    x: Array,
    root: Array,
    factors: tuple[Array, Array, Indices],
    misfits: Array,
    baseline: Array,
    anchor: Anchor,
    scheme: Scheme,
    bandwidth: float,
    share: float,
) -> tuple[Array, float]:
    """As `dense_velocity`, with C = rootᵀ root."""
    features, slopes, pivots = factors
    (n, d), m = x.shape, len(pivots)
    columns = x.T.copy()
    turned = product(root, columns)
    triangle, centres = np.empty((m, m)), np.empty((m, d))
    gradients, source = np.empty((m, d * n)), np.zeros((m, 1))
    by_axis, given = gradients.reshape(m, d, n), baseline.T.copy()
    for j in range(m):
        for earlier in range(m):
            triangle[j, earlier] = features[earlier, pivots[j]]
        for k in range(d):
            centres[j, k], centre, total = x[pivots[j], k], turned[k, pivots[j]], 0.0
            for i in range(n):
                by_axis[j, k, i] = slopes[j, i] * (centre - turned[k, i])
                total += slopes[j, i] * (centres[j, k] - columns[k, i]) * given[k, i]
            source[j, 0] += total / n
    if anchor.gain > 0:
        to_target = kernel_matrices(scheme.kernel, bandwidth, centres, anchor.points)[0]
        for j in range(m):
            for i in range(n):
                source[j, 0] -= anchor.gain * to_target[j, i] * anchor.weights[i]
    triangular_solve(triangle, gradients)
    triangular_solve(triangle, source)
    for j in range(m):
        total = 0.0
        for i in range(n):
            total += features[j, i] * (misfits[i] + anchor.gain)
        source[j, 0] += total / n

    energy, overlap = np.empty((m, m)), np.zeros((m, m))
    lower_gram_into(energy, gradients)
    lower_gram_into(overlap, features)
    for j in range(m):
        for earlier in range(j + 1):
            energy[earlier, j] = energy[j, earlier] = energy[j, earlier] / n
    cholesky(overlap)  # each feature is largest at its own pivot, so this is well posed
    gram, rhs = column_products(overlap, product(energy, overlap)), column_products(overlap, source)
    epsilon = regularised_solve(gram, gram, rhs.reshape(m), scheme, share)
    descent = column_products(product(overlap, rhs), gradients).reshape(d, n)
    velocity = column_products(descent, root)
    for i in range(n):
        for k in range(d):
            velocity[i, k] = -velocity[i, k]
    return velocity, epsilon
