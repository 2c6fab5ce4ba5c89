"""The paper's own scheme in one loop that allocates nothing: its fastest form for few members.

It covers the RBF kernel with a given σ, ε and number of steps, and a linear Gaussian likelihood.
The equations are those of `dense`. With anomalies aᵢ and gᵢ = ∇h(mean + ½ aᵢ),

    hᵢ = h(mean) + aᵢ · gᵢ,    and the Kalman-Bucy velocity is −C gᵢ.

Arrays hold one member a column, so that the inner loops are long even in few dimensions.
"""

from typing import NamedTuple

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.register_blocks import (
    BLOCK_WIDTH,
    column_products_into,
    padded,
    solve_in_place,
    upper_products_into,
)
from dafilter._support.arguments import Array
from dafilter.kme._kernel_matrices import exponential


class _Arrays(NamedTuple):
    mean: Array  # (d,)
    anomalies: Array  # (d + 2, N); the last two rows serve `_distances`
    transposed: Array  # (N, d)
    covariance: Array  # (d, d)
    preconditioned: Array  # (d, N), C aᵢ
    gradients: Array  # (d, N)
    other: Array  # (d + 2, N), scratch
    vectors: Array  # (3, N), scratch
    slopes: Array  # (N, N), W
    distances: Array  # (N, N), D
    mixed: Array  # (N, N)
    system: Array  # (N, N + 1)


@jit
def euler_flow(
    members: Array,
    offset: Array,
    slope: Array,
    bandwidth: float,
    regularisation: float,
    steps: int,
    kalman: bool,
) -> tuple[Array, float]:
    """For h = ½ |offset + x · slope|²: the members, and the integral of mean h over the flow.

    The integral is NaN if the system was not positive.
    """
    n, d = members.shape
    w = n + 1
    arrays = _Arrays(
        np.zeros(d), padded(d + 2, w), padded(n, d), padded(d, d), padded(d, w), padded(d, w),
        padded(d + 2, w), padded(3, w), padded(n, w), padded(n, w), padded(n, w), padded(n, w),
    )  # fmt: skip
    curvature, result, integral = padded(d, d), np.empty((n, d)), 0.0
    for k in range(d):
        for i in range(n):
            arrays.anomalies[k, i] = members[i, k]
        for j in range(d):
            for m in range(len(offset)):
                curvature[k, j] += 0.5 * slope[k, m] * slope[j, m]
    residuals = np.empty(len(offset))
    for _ in range(steps):
        _recentre(arrays, n, d)
        integral += _misfits(arrays, offset, slope, curvature, residuals, n, d) / steps
        _system(arrays, bandwidth, regularisation, kalman, n, d)
        if not solve_in_place(arrays.system, arrays.mixed, arrays.vectors[0], n):
            return members, np.nan
        _move(arrays, 1 / steps, kalman, n, d)
    for i in range(n):
        for k in range(d):
            result[i, k] = arrays.mean[k] + arrays.anomalies[k, i]
    return result, integral


@jit_in_place
def _recentre(arrays: _Arrays, n: int, d: int) -> None:
    """Move the anomalies' mean into `mean`, and bring C and C aᵢ up to date."""
    a = arrays.anomalies
    for k in range(d):
        shift = 0.0
        for i in range(n):
            shift += a[k, i] - a[k, 0]
        shift = a[k, 0] + shift / n
        arrays.mean[k] += shift
        for i in range(n):
            a[k, i] -= shift
        for i in range(n):
            arrays.transposed[i, k] = a[k, i]
    covariance = arrays.covariance
    upper_products_into(covariance, arrays.transposed, arrays.transposed, d, n)
    for k in range(d):
        for j in range(k + 1):
            covariance[k, j] = covariance[j, k] = covariance[j, k] * (1 / (n - 1))
    column_products_into(arrays.preconditioned, covariance, a, d, d)


@jit_in_place
def _misfits(
    arrays: _Arrays, offset: Array, slope: Array, curvature: Array, residuals: Array, n: int, d: int
) -> float:
    """Fill `gradients`, and `vectors[0]` with h less its mean, which is returned."""
    a, g, h, at_mean, mean = arrays.anomalies, arrays.gradients, arrays.vectors[0], 0.0, 0.0
    for m in range(len(offset)):
        residuals[m] = offset[m]
    for k in range(d):
        for m in range(len(offset)):
            residuals[m] += arrays.mean[k] * slope[k, m]
    for value in residuals:
        at_mean += 0.5 * value**2
    column_products_into(g, curvature, a, d, d)
    h[:] = 0.0
    for k in range(d):
        central = 0.0
        for m in range(len(offset)):
            central += slope[k, m] * residuals[m]
        for i in range(n):
            g[k, i] += central
            h[i] += a[k, i] * g[k, i]
    for i in range(n):
        mean += h[i] / n
    for i in range(n):
        h[i] -= mean
    return at_mean + mean


@jit_in_place
def _distances(out: Array, a: Array, b: Array, other: Array, factor: float, n: int, d: int) -> None:
    """Above the diagonal, out ← factor · (aᵢ − aⱼ) · (bᵢ − bⱼ), as one product with two more rows."""
    a[d], a[d + 1], other[d] = 0.0, 1.0, factor
    for k in range(d):
        for i in range(n):
            a[d, i] += a[k, i] * b[k, i]
            other[k, i] = -2 * factor * b[k, i]
    for i in range(n):
        other[d + 1, i] = factor * a[d, i]
    upper_products_into(out, a, other, n, d + 2)


@jit_in_place
def _system(
    arrays: _Arrays, bandwidth: float, regularisation: float, kalman: bool, n: int, d: int
) -> None:
    """Fill `slopes`, and `system` with N (G + εI) and N f."""
    a, other, preconditioned, g = (
        arrays.anomalies,
        arrays.other,
        arrays.preconditioned,
        arrays.gradients,
    )
    slopes, distances, mixed, system = arrays.slopes, arrays.distances, arrays.mixed, arrays.system
    scale, width, source, rhs = (
        1 / bandwidth**2,
        slopes.shape[1],
        arrays.vectors[0],
        arrays.vectors[1],
    )
    _distances(slopes, a, a, other, 0.5 * scale, n, d)
    _distances(distances, a, preconditioned, other, 0.5, n, d)
    for i in range(n):
        first = i - i % BLOCK_WIDTH  # whole batches vectorise best
        for j in range(np.uint64(first), np.uint64(width)):
            slopes[i, j] = scale * exponential(-abs(slopes[i, j]))
        for j in range(first):
            slopes[i, j], distances[i, j] = slopes[j, i], distances[j, i]
        for j in range(width):
            system[i, j] = slopes[i, j] * distances[i, j]
    column_products_into(mixed, system, slopes, n, n)
    upper_products_into(system, slopes, slopes, n, n)
    for i in range(n):
        source[i], rhs[i] = source[i] / scale, 0.0
    if kalman:
        for k in range(d):
            for i in range(n):
                source[i] += preconditioned[k, i] * g[k, i]
            for i in range(n):
                arrays.transposed[i, k] = g[k, i]
        column_products_into(other, arrays.transposed, slopes, d, n)
        for k in range(d):
            for i in range(n):
                rhs[i] -= preconditioned[k, i] * other[k, i]
    for i in range(n):
        total = rhs[i]
        for j in range(n):
            total += slopes[i, j] * source[j]
        for j in range(np.uint64(i), np.uint64(n)):
            system[i, j] = mixed[i, j] + mixed[j, i] - distances[i, j] * system[i, j]
        system[i, i] += n * regularisation
        system[i, n] = total


@jit_in_place
def _move(arrays: _Arrays, dt: float, kalman: bool, n: int, d: int) -> None:
    """One Euler step, with the coefficients in `vectors[0]`."""
    a, other, g, slopes = arrays.anomalies, arrays.other, arrays.gradients, arrays.slopes
    coefficients, totals = arrays.vectors[0], arrays.vectors[1]
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += slopes[i, j] * coefficients[j]
        totals[i] = total
    for k in range(d):
        for i in range(n):
            arrays.transposed[i, k] = coefficients[i] * a[k, i]
    column_products_into(other, arrays.transposed, slopes, d, n)
    for k in range(d):
        for i in range(n):
            g[k, i] = dt * (totals[i] * a[k, i] - other[k, i] - kalman * g[k, i])
    column_products_into(other, arrays.covariance, g, d, d)
    for k in range(d):
        for i in range(n):
            a[k, i] += other[k, i]
