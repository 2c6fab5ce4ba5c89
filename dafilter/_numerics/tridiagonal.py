"""Functions of M = I + f SᵀS without its eigenvectors, which would cost five times as much.

Householder reflections make SᵀS a tridiagonal T. The inverse root is a short sum of resolvents,
M^(−½) = Σ w (M + σ)⁻¹ (Hale, Higham and Trefethen 2008), and each is a tridiagonal solve.

All matrices are `padded`. A `band` holds T: its diagonal in row 0, and in row 1 the entry before that.
The first of those is the length of a vector b, which the reflections turn onto the first axis.
"""

import functools

import numpy as np

from dafilter._numerics.compiled import jit_in_place
from dafilter._numerics.intrinsics import LANES, at, fma, lanes, load, quotient, store, total_of
from dafilter._numerics.kalman import SQUARING_IS_SAFE_BELOW
from dafilter._numerics.register_blocks import upper_products_into
from dafilter._support.arguments import Array

MOST_POLES = 40
_POLES_PER_LOG = 1.8  # the error is about exp(−2π² poles / (3 + log of the largest eigenvalue))


@functools.cache
def pole_table() -> Array:
    """Rows 2q and 2q + 1 hold σ and w for q poles. Each starts with σ = 0, which has no weight."""
    from scipy.special import ellipj, ellipk  # slow to import

    table = np.zeros((2 * MOST_POLES, MOST_POLES))
    for count in range(6, MOST_POLES):
        modulus = -np.expm1(3 - count / _POLES_PER_LOG)
        quarter, root = ellipk(modulus), np.sqrt(1 - modulus)
        sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * quarter / count, modulus)
        # The second half follows from the first, where the functions are more exact.
        is_first = np.arange(count) < count / 2
        shifts = np.where(is_first, sn / cn, (cn / sn / root)[::-1]) ** 2
        weights = np.where(is_first, dn / cn**2, (dn / sn**2 / root)[::-1])
        table[2 * count : 2 * count + 2, 1 : count + 1] = (
            shifts,
            weights * 2 * quarter / np.pi / count,
        )
    return table


@jit_in_place
def tridiagonalise(
    rows: Array, count: int, n: int, gram: Array, mirrors: Array, band: Array
) -> int:
    """Fill `band` from the first `count` rows of S, with b in `mirrors[0]`.

    Returns the size of T, beyond which all is zero; or 0 if S is too large to be squared. Each
    reflection is I − v vᵀ, with v in a row of `mirrors`.
    """
    upper_products_into(gram, rows, rows, n, count)
    left, width = 0.0, gram.shape[1]
    for i in range(n):
        left += at(gram, i, i)
        for j in range(i - i % LANES):
            gram[np.uint64(i), np.uint64(j)] = at(gram, j, i)
    if not left <= SQUARING_IS_SAFE_BELOW:
        return 0
    negligible = 1e-15 * left
    for k in range(n):
        start, squares = k - k % LANES, lanes(0.0)
        for j in range(start, width, LANES):
            squares = fma(load(mirrors, k, j), load(mirrors, k, j), squares)
        length, first = np.sqrt(total_of(squares)), at(mirrors, k, k)
        band[1, k] = beside = -length if first > 0 else length
        scale = 0.0 if length < 1e-140 else 1 / np.sqrt(length * (length + abs(first)))
        mirrors[k, k] = first - beside
        for j in range(start, width, LANES):
            store(mirrors, k, j, fma(load(mirrors, k, j), scale, -0.0))
        if left <= negligible:
            band[0, k] = 0.0
            return k + 1
        _reflect_both_sides(gram, mirrors, band, k, n)
        band[0, k] = at(gram, k, k)
        left -= band[0, k]
        for j in range(start, width, LANES):
            store(mirrors, k + 1, j, load(gram, k, j))
        for j in range(start, k + 1):
            mirrors[k + 1, np.uint64(j)] = 0.0
    return n


@jit_in_place
def _reflect_both_sides(gram: Array, mirrors: Array, band: Array, k: int, n: int) -> None:
    """From row k on. Row 2 of `band` is scratch."""
    start, width, overlap = k - k % LANES, gram.shape[1], lanes(0.0)
    for j in range(start, width, LANES):
        even = odd = lanes(0.0)
        for i in range(k - k % 2, n, 2):
            even = fma(at(mirrors, k, i), load(gram, i, j), even)
            odd = fma(at(mirrors, k, i + 1), load(gram, i + 1, j), odd)
        minus = fma(-1.0, even, fma(-1.0, odd, -0.0))
        store(band, 2, j, minus)
        overlap = fma(minus, load(mirrors, k, j), overlap)
    half = -0.5 * total_of(overlap)
    for j in range(start, width, LANES):
        store(band, 2, j, fma(half, load(mirrors, k, j), load(band, 2, j)))
    for j in range(start, width, LANES):
        v, w = load(mirrors, k, j), load(band, 2, j)
        for i in range(k, n):
            store(gram, i, j, fma(at(mirrors, k, i), w, fma(at(band, 2, i), v, load(gram, i, j))))


@jit_in_place
def factorise(band: Array, size: int, factor: float, table: Array, pivots: Array) -> int:
    """Fill `pivots` with the inverse pivots of M + σ for each pole. Returns the number of poles.

    With an empty table there is only σ = 0.
    """
    largest = 0.0
    for i in range(size):  # Gershgorin's bound
        after = abs(band[1, i + 1]) if i + 1 < size else 0.0
        largest = max(largest, band[0, i] + (i > 0) * abs(band[1, i]) + after)
    count = min(int(_POLES_PER_LOG * (3 + np.log1p(factor * largest))) + 1, MOST_POLES - 1)
    count = count if len(table) else 0
    for pole in range(0, count + 1, LANES):
        shifts, inverse = load(table, 2 * count, pole) if count else lanes(0.0), lanes(0.0)
        for i in range(size):
            diagonal = fma(1.0, shifts, 1 + factor * at(band, 0, i))
            inverse = quotient(
                1.0, fma(-((factor * at(band, 1, i)) ** 2) * (i > 0), inverse, diagonal)
            )
            store(pivots, i, pole, inverse)
    return count


@jit_in_place
def reflect(block: Array, column: int, mirrors: Array, size: int, n: int, step: int) -> None:
    """Turn a strip of `block` into T's coordinates, or back for a `step` of −1."""
    for k in range(0 if step > 0 else size - 1, size if step > 0 else -1, step):
        even = odd = lanes(0.0)
        for i in range(k - k % 2, n, 2):
            even = fma(at(mirrors, k, i), load(block, i, column), even)
            odd = fma(at(mirrors, k, i + 1), load(block, i + 1, column), odd)
        minus = fma(-1.0, even, fma(-1.0, odd, -0.0))
        for i in range(k, n):
            store(block, i, column, fma(at(mirrors, k, i), minus, load(block, i, column)))


@jit_in_place
def add_solution(
    block: Array, band: Array, size: int, factor: float, pivots: Array, pole: int, weight: float
) -> None:
    """Solve (M + σ) y = the first strip of `block` into the second; add weight · y to the third."""
    y = lanes(0.0)
    for i in range(size):
        inverse = at(pivots, i, pole)
        y = fma(-factor * at(band, 1, i) * inverse, y, fma(inverse, load(block, i, 0), -0.0))
        store(block, i, LANES, y)
    y, beside = lanes(0.0), 0.0
    for i in range(size - 1, -1, -1):
        y, beside = (
            fma(beside * at(pivots, i, pole), y, load(block, i, LANES)),
            -factor * at(band, 1, i),
        )
        store(block, i, LANES, y)
        store(block, i, 2 * LANES, fma(weight, y, load(block, i, 2 * LANES)))


@jit_in_place
def traces(band: Array, size: int, factor: float) -> tuple[float, float, float]:
    """tr(I − M⁻¹), tr(M⁻¹ − M⁻²) and |M⁻¹ b|², by differentiating the pivots of M + σ at σ = 0."""
    inverse, slope, curve, first, second = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(size - 1, -1, -1):
        square = (factor * band[1, i + 1]) ** 2 * inverse if i + 1 < size else 0.0
        curve = square * inverse * (curve - 2 * slope**2 * inverse)
        slope, inverse = 1 + square * inverse * slope, 1 / (1 + factor * band[0, i] - square)
        first += slope * inverse
        second += (slope * inverse) ** 2 - curve * inverse
    return size - first, first - second, (band[1, 0] * inverse) ** 2 * slope


@jit_in_place
def power_sums(band: Array, size: int) -> tuple[float, float, float, float]:
    """Of T's eigenvalues, to the powers 1 to 4."""
    s1, s2, s3, s4, before, square = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(size):
        own, after = band[0, i], band[1, i + 1] ** 2 if i + 1 < size else 0.0
        s1, s2 = s1 + own, s2 + own**2 + 2 * square
        s3 += own**3 + 3 * square * (own + before)
        s4 += (own**2 + square + after) ** 2 + 2 * square * ((own + before) ** 2 + after)
        before, square = own, after
    return s1, s2, s3, s4
