"""Products and a solve for small padded matrices, in register blocks.

Up to a few hundred rows, BLAS spends as long on calling and packing as on arithmetic. Padding
makes every block whole. What lands in the padding has no meaning, and never reaches the rest.
"""

import numpy as np

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._numerics.intrinsics import LANES, at, fma, lanes, load, store
from dafilter._support.arguments import Array

BLOCK_HEIGHT = 4
BLOCK_WIDTH = LANES


@jit
def padded(rows: int, columns: int) -> Array:
    """Zeros in whole blocks, with at least so many rows and columns, starting on a cache line."""
    rows = -(-rows // BLOCK_HEIGHT) * BLOCK_HEIGHT
    columns = -(-columns // BLOCK_WIDTH) * BLOCK_WIDTH
    memory = np.zeros(rows * columns + BLOCK_WIDTH)
    first = -np.int64(memory.ctypes.data // np.uint64(8)) % BLOCK_WIDTH
    return memory[first : first + rows * columns].reshape(rows, columns)


@jit_in_place
def block_product(out: Array, a: Array, b: Array, row: int, column: int, inner: int) -> None:
    """One block of aᵀ b."""
    first = second = third = fourth = lanes(0.0)
    for k in range(inner):
        strip = load(b, k, column)
        first = fma(at(a, k, row), strip, first)
        second = fma(at(a, k, row + 1), strip, second)
        third = fma(at(a, k, row + 2), strip, third)
        fourth = fma(at(a, k, row + 3), strip, fourth)
    store(out, row, column, first)
    store(out, row + 1, column, second)
    store(out, row + 2, column, third)
    store(out, row + 3, column, fourth)


@jit_in_place
def column_products_into(out: Array, a: Array, b: Array, rows: int, inner: int) -> None:
    """The first `rows` of out ← aᵀ b, summed over the first `inner` rows of both."""
    for column in range(0, out.shape[1], BLOCK_WIDTH):
        for row in range(0, rows, BLOCK_HEIGHT):
            block_product(out, a, b, row, column, inner)


@jit_in_place
def upper_products_into(out: Array, a: Array, b: Array, rows: int, inner: int) -> None:
    """out ← aᵀ b as in `column_products_into`, but only in the blocks that reach the upper triangle."""
    for column in range(0, out.shape[1], BLOCK_WIDTH):
        for row in range(0, min(rows, column + BLOCK_WIDTH), BLOCK_HEIGHT):
            block_product(out, a, b, row, column, inner)


@jit_in_place
def solve_in_place(system: Array, work: Array, solution: Array, n: int) -> bool:
    """Solve A x = b through A = Uᵀ U, or return False if A is not positive definite.

    `system` holds the upper triangle of A, with b as column `n`.
    """
    size = np.uint64(n)  # unsigned, so that loops vectorise
    end = np.uint64(system.shape[1])
    for first in range(0, n, BLOCK_HEIGHT):
        start = first - first % BLOCK_WIDTH
        for column in range(start, system.shape[1], BLOCK_WIDTH):
            block_product(work, system, system, first, column, first)
        for i in range(first, min(first + BLOCK_HEIGHT, n)):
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
