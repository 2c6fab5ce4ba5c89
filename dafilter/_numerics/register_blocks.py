"""Products and a solve for small padded matrices, in register tiles.

Up to a few hundred rows, BLAS spends as long on calling and packing as on arithmetic. Padding
makes every tile whole. What lands in the padding has no meaning, and never reaches the rest.
"""

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import LANES, at, fma, lanes, load, store
from dafilter._support.arguments import Array

TILE_HEIGHT, TILE_WIDTH = 4, LANES


@jit
def padded(rows: int, columns: int) -> Array:
    """Zeros with room for so many rows and columns, starting on a cache line."""
    rows, columns = -(-rows // TILE_HEIGHT) * TILE_HEIGHT, -(-columns // TILE_WIDTH) * TILE_WIDTH
    room = np.zeros(rows * columns + TILE_WIDTH)
    first = -np.int64(room.ctypes.data // np.uint64(8)) % TILE_WIDTH
    return room[first : first + rows * columns].reshape(rows, columns)


@jit_in_place
def tile_product(out: Array, a: Array, b: Array, row: int, column: int, inner: int) -> None:
    """One tile of aᵀ b."""
    first = second = third = fourth = lanes(0.0)
    for k in range(inner):
        strip = load(b, k, column)
        first, second = fma(at(a, k, row), strip, first), fma(at(a, k, row + 1), strip, second)
        third, fourth = fma(at(a, k, row + 2), strip, third), fma(at(a, k, row + 3), strip, fourth)
    store(out, row, column, first)
    store(out, row + 1, column, second)
    store(out, row + 2, column, third)
    store(out, row + 3, column, fourth)


@jit_in_place
def column_products_into(out: Array, a: Array, b: Array, rows: int, inner: int) -> None:
    """The first `rows` of out ← aᵀ b, summed over the first `inner` rows of both."""
    for column in range(0, out.shape[1], TILE_WIDTH):
        for row in range(0, rows, TILE_HEIGHT):
            tile_product(out, a, b, row, column, inner)


@jit_in_place
def upper_products_into(out: Array, a: Array, b: Array, rows: int, inner: int) -> None:
    """The same, but only on and above the diagonal."""
    for column in range(0, out.shape[1], TILE_WIDTH):
        for row in range(0, min(rows, column + TILE_WIDTH), TILE_HEIGHT):
            tile_product(out, a, b, row, column, inner)


@jit_in_place
def solve_in_place(system: Array, work: Array, solution: Array, n: int) -> bool:
    """Solve by Cholesky, or return False if the matrix is not positive.

    `system` holds the matrix's upper triangle, with the right-hand side as column `n`.
    """
    size, end = np.uint64(n), np.uint64(system.shape[1])  # unsigned, so that loops vectorise
    for first in range(0, n, TILE_HEIGHT):
        start = first - first % TILE_WIDTH
        for column in range(start, system.shape[1], TILE_WIDTH):
            tile_product(work, system, system, first, column, first)
        for i in range(first, min(first + TILE_HEIGHT, n)):
            for j in range(np.uint64(start), end):
                system[i, j] -= work[i, j]
            for k in range(first, i):
                factor = system[k, i]
                for j in range(np.uint64(start), end):
                    system[i, j] -= factor * system[k, j]
            if not system[i, i] > 0:
                return False
            inverse = work[i, 0] = 1 / np.sqrt(system[i, i])
            for j in range(np.uint64(start), end):
                system[i, j] *= inverse
    for i in range(n - 1, -1, -1):
        total = system[i, n]
        for j in range(np.uint64(i + 1), size):
            total -= system[i, j] * solution[j]
        solution[i] = total * work[i, 0]
    return True
