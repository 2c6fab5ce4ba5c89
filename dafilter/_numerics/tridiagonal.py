"""Functions of M = I + f SᵀS without its eigenvectors, which would cost five times as much.

Householder reflectors make SᵀS = Q T Qᵀ with a tridiagonal T. The inverse root has a short rational
approximation, M^(−½) = Σ w (M + σ)⁻¹ (Hale, Higham and Trefethen 2008), and each of its poles σ takes
one tridiagonal solve. The arrays are all `padded`:

    reflectors   Q = Π (I − v vᵀ), with each v in a row.
    tridiagonal  Row 0 has T's diagonal, and row 1 the entry before that in T's row. The first of those
                 is ±|b| for a vector b, which Qᵀ turns onto the first axis. Row 2 is scratch.
    block        Three strips of LANES columns, which start at RIGHT_SIDE, SOLUTION and SUM.

On lanes, `fma(a, b, -0.0)` is the product a b, and `fma(1.0, a, b)` the sum a + b.
"""

import functools

import numpy as np

from dafilter._numerics.compiled import jit_in_place
from dafilter._numerics.intrinsics import LANES, at, fma, lanes, load, quotient, store, total_of
from dafilter._numerics.kalman import SQUARING_IS_SAFE_BELOW
from dafilter._numerics.register_blocks import BLOCK_HEIGHT, block_product
from dafilter._support.arguments import Array

RIGHT_SIDE = 0
SOLUTION = LANES
SUM = 2 * LANES
MOST_POLES = 40
_POLES_PER_LOG = 1.8  # the error is about exp(−2π² poles / (3 + log of the largest eigenvalue))


@functools.cache
def pole_table() -> Array:
    """Rows 2q and 2q + 1 hold σ and w for q poles. Each starts with σ = 0, which has no weight."""
    from scipy.special import ellipj, ellipk  # slow to import

    table = np.zeros((2 * MOST_POLES, MOST_POLES))
    for count in range(6, MOST_POLES):
        modulus = -np.expm1(3 - count / _POLES_PER_LOG)
        quarter = ellipk(modulus)
        root = np.sqrt(1 - modulus)
        sn, cn, dn, _ = ellipj((np.arange(count) + 0.5) * quarter / count, modulus)
        # The second half follows from the first, where the functions are more exact.
        is_first = np.arange(count) < count / 2
        shifts = np.where(is_first, sn / cn, (cn / sn / root)[::-1]) ** 2
        weights = np.where(is_first, dn / cn**2, (dn / sn**2 / root)[::-1])
        table[2 * count, 1 : count + 1] = shifts
        table[2 * count + 1, 1 : count + 1] = weights * 2 * quarter / np.pi / count
    return table


@jit_in_place
def tridiagonalise(
    rows: Array, count: int, n: int, gram: Array, reflectors: Array, tridiagonal: Array
) -> int:
    """Find SᵀS = Q T Qᵀ from the first `count` rows of S, with b in `reflectors[0]`.

    Returns the size of T, beyond which all is zero; or 0 if S is too large to be squared.
    """
    width = -(-n // LANES) * LANES  # the arrays may be wider
    for column in range(0, width, LANES):
        for row in range(0, min(n, column + LANES), BLOCK_HEIGHT):
            block_product(gram, rows, rows, row, column, count)
    trace = 0.0  # of the part that is not yet tridiagonal
    for i in range(n):
        trace += at(gram, i, i)
        for j in range(i - i % LANES):
            gram[np.uint64(i), np.uint64(j)] = at(gram, j, i)
    if not trace <= SQUARING_IS_SAFE_BELOW:
        return 0
    negligible = 1e-15 * trace
    for k in range(n):
        tridiagonal[1, k] = _make_reflector(reflectors, k, width)
        if trace <= negligible:
            tridiagonal[0, k] = 0.0
            return k + 1
        _reflect_both_sides(gram, reflectors, tridiagonal, k, n, width)
        tridiagonal[0, k] = at(gram, k, k)
        trace -= tridiagonal[0, k]
        # What lies right of the diagonal in this row is the next vector to turn onto an axis.
        start = k - k % LANES
        for j in range(start, width, LANES):
            store(reflectors, k + 1, j, load(gram, k, j))
        for j in range(start, k + 1):
            reflectors[k + 1, np.uint64(j)] = 0.0
    return n


@jit_in_place
def _make_reflector(reflectors: Array, k: int, width: int) -> float:
    """Replace u in row k by the v for which (I − v vᵀ) u = β eₖ. Returns β = ∓|u|."""
    start = k - k % LANES
    squares = lanes(0.0)
    for j in range(start, width, LANES):
        squares = fma(load(reflectors, k, j), load(reflectors, k, j), squares)
    length = np.sqrt(total_of(squares))
    first = at(reflectors, k, k)
    image = -length if first > 0 else length  # the sign that avoids cancellation
    scale = 0.0 if length < 1e-140 else 1 / np.sqrt(length * (length + abs(first)))
    reflectors[k, k] = first - image
    for j in range(start, width, LANES):
        store(reflectors, k, j, fma(load(reflectors, k, j), scale, -0.0))
    return image


@jit_in_place
def _reflect_both_sides(
    gram: Array, reflectors: Array, scratch: Array, k: int, n: int, width: int
) -> None:
    """G ← (I − v vᵀ) G (I − v vᵀ) = G + v wᵀ + w vᵀ from row k on, with w = −G v + ½ (vᵀ G v) v.

    Row 2 of `scratch` takes w.
    """
    start = k - k % LANES
    overlap = lanes(0.0)
    for j in range(start, width, LANES):
        even = odd = lanes(0.0)  # two sums, so that neither waits for the other
        for i in range(k - k % 2, n, 2):
            even = fma(at(reflectors, k, i), load(gram, i, j), even)
            odd = fma(at(reflectors, k, i + 1), load(gram, i + 1, j), odd)
        minus = fma(-1.0, even, fma(-1.0, odd, -0.0))
        store(scratch, 2, j, minus)
        overlap = fma(minus, load(reflectors, k, j), overlap)
    half = -0.5 * total_of(overlap)
    for j in range(start, width, LANES):
        store(scratch, 2, j, fma(half, load(reflectors, k, j), load(scratch, 2, j)))
    for j in range(start, width, LANES):
        v = load(reflectors, k, j)
        w = load(scratch, 2, j)
        for i in range(k, n):
            partial = fma(at(scratch, 2, i), v, load(gram, i, j))
            store(gram, i, j, fma(at(reflectors, k, i), w, partial))


@jit_in_place
def factorise(tridiagonal: Array, size: int, factor: float, table: Array, pivots: Array) -> int:
    """Fill `pivots` with 1 / dᵢ for each pole, where dᵢ = 1 + σ + f Tᵢᵢ − (f Tᵢ,ᵢ₋₁)² / dᵢ₋₁.

    Returns the number of poles. With an empty `pole_table` that is 0, and there is only σ = 0.
    """
    largest = 0.0
    for i in range(size):  # Gershgorin's bound on the eigenvalues
        after = abs(tridiagonal[1, i + 1]) if i + 1 < size else 0.0
        largest = max(largest, tridiagonal[0, i] + (i > 0) * abs(tridiagonal[1, i]) + after)
    count = min(int(_POLES_PER_LOG * (3 + np.log1p(factor * largest))) + 1, MOST_POLES - 1)
    if not len(table):
        count = 0
    for pole in range(0, count + 1, LANES):
        shifts = load(table, 2 * count, pole) if count else lanes(0.0)
        inverse = lanes(0.0)
        for i in range(size):
            diagonal = fma(1.0, shifts, 1 + factor * at(tridiagonal, 0, i))
            pivot = fma(-((factor * at(tridiagonal, 1, i)) ** 2) * (i > 0), inverse, diagonal)
            inverse = quotient(1.0, pivot)
            store(pivots, i, pole, inverse)
    return count


@jit_in_place
def reflect(block: Array, column: int, reflectors: Array, size: int, n: int, step: int) -> None:
    """Multiply the strip at `column` by Qᵀ, into T's coordinates, or by Q for a `step` of −1."""
    first = 0
    stop = size
    if step < 0:
        first = size - 1
        stop = -1
    for k in range(first, stop, step):
        even = odd = lanes(0.0)
        for i in range(k - k % 2, n, 2):
            even = fma(at(reflectors, k, i), load(block, i, column), even)
            odd = fma(at(reflectors, k, i + 1), load(block, i + 1, column), odd)
        minus = fma(-1.0, even, fma(-1.0, odd, -0.0))
        for i in range(k, n):
            store(block, i, column, fma(at(reflectors, k, i), minus, load(block, i, column)))


@jit_in_place
def add_solution(
    block: Array,
    tridiagonal: Array,
    size: int,
    factor: float,
    pivots: Array,
    pole: int,
    weight: float,
) -> None:
    """SOLUTION ← (I + f T + σ)⁻¹ RIGHT_SIDE by Thomas's algorithm, and SUM += weight · SOLUTION."""
    y = lanes(0.0)
    for i in range(size):
        inverse = at(pivots, i, pole)
        lower = -factor * at(tridiagonal, 1, i) * inverse
        y = fma(lower, y, fma(inverse, load(block, i, RIGHT_SIDE), -0.0))
        store(block, i, SOLUTION, y)
    y = lanes(0.0)
    upper = 0.0
    for i in range(size - 1, -1, -1):
        y = fma(upper * at(pivots, i, pole), y, load(block, i, SOLUTION))
        upper = -factor * at(tridiagonal, 1, i)
        store(block, i, SOLUTION, y)
        store(block, i, SUM, fma(weight, y, load(block, i, SUM)))


@jit_in_place
def traces(tridiagonal: Array, size: int, factor: float) -> tuple[float, float, float]:
    """tr(I − M⁻¹), tr(M⁻¹ − M⁻²) and |M⁻¹ b|², by differentiating the pivots of M + σ at σ = 0."""
    inverse = 0.0  # of the pivot
    slope = 0.0  # the pivot's first derivative
    curve = 0.0  # and its second
    first = 0.0  # tr M⁻¹
    second = 0.0  # tr M⁻²
    for i in range(size - 1, -1, -1):
        square = (factor * tridiagonal[1, i + 1]) ** 2 * inverse if i + 1 < size else 0.0
        curve = square * inverse * (curve - 2 * slope**2 * inverse)
        slope = 1 + square * inverse * slope
        inverse = 1 / (1 + factor * tridiagonal[0, i] - square)
        first += slope * inverse
        second += (slope * inverse) ** 2 - curve * inverse
    return size - first, first - second, (tridiagonal[1, 0] * inverse) ** 2 * slope
