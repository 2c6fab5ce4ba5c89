"""The bundled kernels in compiled form."""

import math

import numpy as np

from dafilter._numerics.compiled import jit
from dafilter._numerics.linalg import row_products
from dafilter._support.arguments import Array

RBF_CODE, IMQ_CODE, QUADRATIC_CODE, OTHER_CODE = range(4)
_LOG_TWO = math.log(2)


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
    r = x - exponent * _LOG_TWO
    # Taylor's series is written out, since a loop in here would stop the caller's from vectorising.
    total = 1 / 40320 + r * (
        1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    )
    total = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * total)))
    total = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * total)))
    return total * np.int64((np.int64(np.int32(exponent)) + 1023) << 52).view(np.float64)


@jit
def kernel_matrices(kernel: int, bandwidth: float, x: Array, y: Array) -> tuple[Array, Array]:
    """K between two sets of points, and W, the factor in its gradient; see `_flow.dense`."""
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
