"""The kernel velocity from N×N matrices alone, for the kernels that allow it.

For a radial kernel the gradient of k(xᵢ, ·) at xₗ is Wᵢₗ (xᵢ − xₗ). With
Dᵢⱼ = (xᵢ − xⱼ)ᵀ C (xᵢ − xⱼ) and ∘ elementwise,

    G = [(W∘D) W + W (W∘D) − D∘(W W)] / 2N.

For the quadratic kernel that gradient is Wᵢₗ xᵢ, and G = (X C Xᵀ)∘(W W) / N.
"""

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import (
    cholesky,
    cholesky_solve,
    lower_gram_into,
    product,
    row_products,
)
from dafilter._support.arguments import Array
from dafilter.kme._flow.scheme import Anchor, Scheme
from dafilter.kme._kernel_matrices import QUADRATIC_CODE, kernel_matrices, squared_lengths


@jit
def _gram(radial: bool, slopes: Array, x: Array, preconditioned: Array) -> Array:
    """The lower triangle of G; `preconditioned` is X C."""
    n = len(x)
    inner, gram = row_products(preconditioned, x), np.empty((n, n))
    lower_gram_into(gram, slopes)
    if not radial:
        for i in range(n):
            for j in range(i + 1):
                gram[i, j] *= inner[i, j] / n
        return gram
    lengths = squared_lengths(preconditioned, x)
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
    preconditioned: Array,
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
    epsilon = regularised_solve(
        _gram(radial, slopes, x, preconditioned), values, rhs, scheme, share
    )
    totals = np.zeros(n)
    for i in range(n):
        total = 0.0
        for j in range(n):
            slopes[i, j] *= -rhs[j]
            total += slopes[i, j]
        totals[i] = total
    velocity = product(slopes, preconditioned)
    for i in range(n if radial else 0):
        for k in range(d):
            velocity[i, k] -= totals[i] * preconditioned[i, k]
    return velocity, epsilon
