"""The kernel velocity from N×N matrices alone, for the kernels that allow it.

For a radial kernel the gradient of k(xᵢ, ·) at xₗ is Wᵢₗ (xᵢ − xₗ). With
Dᵢⱼ = (xᵢ − xⱼ)ᵀ C (xᵢ − xⱼ) and ∘ elementwise,

    G = [(W∘D) W + W (W∘D) − D∘(W W)] / 2N.

For the quadratic kernel that gradient is Wᵢₗ xᵢ, and G = (X C Xᵀ)∘(W W) / N.
"""

import math

import numpy as np

from dafilter._core.arguments import Array
from dafilter._core.compiled import jit
from dafilter._core.linalg import (
    cholesky,
    cholesky_solve,
    lower_gram_into,
    product,
    row_products,
)
from dafilter.kme._scheme import IMQ_CODE, QUADRATIC_CODE, Anchor, Scheme

_LOG_TWO = math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@jit
def squared_lengths(x: Array, y: Array) -> Array:
    """xᵢ · yᵢ for each row."""
    lengths = np.zeros(len(x))
    for i in range(len(x)):
        total = 0.0
        for k in range(x.shape[1]):
            total += x[i, k] * y[i, k]
        lengths[i] = total
    return lengths


@jit
def exponential(x: float) -> float:
    """exp(x) for x ≤ 0, to rounding. Unlike the C library's, it vectorises."""
    x = -700.0 if x < -700.0 else x
    exponent = np.floor(x / _LOG_TWO + 0.5)
    rest, total = x - exponent * _LOG_TWO, 0.0
    for coefficient in _TAYLOR:
        total = total * rest + coefficient
    return total * np.int64((np.int64(np.int32(exponent)) + 1023) << 52).view(np.float64)


@jit
def kernel_matrices(kernel: int, bandwidth: float, x: Array, y: Array) -> tuple[Array, Array]:
    """K and W between two sets of points."""
    values = row_products(x, y)
    slopes = np.empty_like(values)
    flat, flat_slopes, scale = values.reshape(-1), slopes.reshape(-1), 1 / bandwidth**2
    if kernel == QUADRATIC_CODE:
        for k in range(len(flat)):
            flat_slopes[k], flat[k] = 2 * (flat[k] + 1), (flat[k] + 1) ** 2
        return values, slopes
    x_lengths, y_lengths = squared_lengths(x, x), squared_lengths(y, y)
    for i in range(len(x)):
        for j in range(len(y)):
            values[i, j] = abs(x_lengths[i] + y_lengths[j] - 2 * values[i, j]) * scale
    if kernel == IMQ_CODE:
        for k in range(len(flat)):
            flat[k] = 1 / np.sqrt(1 + flat[k])
            flat_slopes[k] = flat[k] ** 3 * scale
    else:
        for k in range(len(flat)):
            flat[k] = exponential(-0.5 * flat[k])
            flat_slopes[k] = flat[k] * scale
    return values, slopes


@jit
def _gram(radial: bool, slopes: Array, x: Array, pushed: Array) -> Array:
    """The lower triangle of G; `pushed` is X C."""
    n = len(x)
    inner, gram = row_products(pushed, x), np.empty((n, n))
    lower_gram_into(gram, slopes)
    if not radial:
        for i in range(n):
            for j in range(i + 1):
                gram[i, j] *= inner[i, j] / n
        return gram
    lengths = squared_lengths(pushed, x)
    for i in range(n):
        for j in range(i + 1):
            gram[i, j] *= lengths[i] + lengths[j] - 2 * inner[i, j]
        for j in range(n):
            inner[i, j] = (lengths[i] + lengths[j] - 2 * inner[i, j]) * slopes[i, j]
    mixed = product(inner, slopes)
    for i in range(n):
        for j in range(i + 1):
            gram[i, j] = (mixed[i, j] + mixed[j, i] - gram[i, j]) * (0.5 / n)
    return gram


@jit
def regularised_solve(
    gram: Array, values: Array, rhs: Array, scheme: Scheme, share: float
) -> float:
    """rhs ← (G + εI)⁻¹ rhs or (G + εK)⁻¹ rhs, from G's lower triangle. Returns the ε used.

    ε is the scheme's, or else `share` of G's trace, and rises until the system is positive.
    """
    n = len(rhs)
    trace, kernel_trace = 0.0, 0.0
    for i in range(n):
        trace += gram[i, i]
        kernel_trace += values[i, i]
    epsilon = scheme.regularisation
    if epsilon == 0:
        epsilon = share * trace / (kernel_trace if scheme.kernel_penalty else 1.0) + 1e-300
    factor = np.empty((n, n))
    for _ in range(40):
        # K is singular to rounding, so εK alone cannot make the system positive.
        ridge = 1e-14 * (trace + epsilon * kernel_trace) if scheme.kernel_penalty else epsilon
        penalty = epsilon if scheme.kernel_penalty else 0.0
        for i in range(n):
            for j in range(i + 1):
                factor[i, j] = gram[i, j] + penalty * values[i, j]
            factor[i, i] += ridge
        if cholesky(factor):
            cholesky_solve(factor, rhs)
            return epsilon
        if not trace < np.inf:
            break
        epsilon = max(10 * epsilon, 1e-16 * trace)
    rhs.fill(np.nan)
    return epsilon


@jit
def dense_velocity(
    x: Array,
    pushed: Array,
    misfits: Array,
    baseline: Array,
    anchor: Anchor,
    scheme: Scheme,
    bandwidth: float,
    share: float,
) -> tuple[Array, float]:
    """−C Σⱼ aⱼ ∇k(xᵢ, xⱼ) at each member, and the ε used. `misfits` is h less its mean."""
    n, d = x.shape
    radial = scheme.kernel != QUADRATIC_CODE
    values, slopes = kernel_matrices(scheme.kernel, bandwidth, x, x)
    rhs = squared_lengths(x, product(slopes, baseline))
    along = squared_lengths(x, baseline) if radial else np.zeros(n)
    for i in range(n):
        total = rhs[i]
        for j in range(n):
            total += values[i, j] * (misfits[j] + anchor.gain) - slopes[i, j] * along[j]
        rhs[i] = total / n
    if anchor.gain > 0:
        to_target = kernel_matrices(scheme.kernel, bandwidth, x, anchor.points)[0]
        for i in range(n):
            for j in range(n):
                rhs[i] -= anchor.gain * to_target[i, j] * anchor.weights[j]
    epsilon = regularised_solve(_gram(radial, slopes, x, pushed), values, rhs, scheme, share)
    totals = np.zeros(n)
    for i in range(n):
        total = 0.0
        for j in range(n):
            slopes[i, j] *= -rhs[j]
            total += slopes[i, j]
        totals[i] = total
    velocity = product(slopes, pushed)
    for i in range(n if radial else 0):
        for k in range(d):
            velocity[i, k] -= totals[i] * pushed[i, k]
    return velocity, epsilon
