"""Products and a solve for small padded matrices, in register tiles.

Up to a few hundred rows, BLAS spends as long on calling and packing as on arithmetic. Padding
makes every tile whole. What lands in the padding has no meaning, and never reaches the rest.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from dafilter._numerics.compiled import jit, jit_in_place
from dafilter._support.arguments import Array

_HEIGHT, TILE_WIDTH = 4, 8


@jit
def padded(rows: int, columns: int) -> Array:
    """Zeros with room for so many rows and columns, starting on a cache line."""
    rows, columns = -(-rows // _HEIGHT) * _HEIGHT, -(-columns // TILE_WIDTH) * TILE_WIDTH
    room = np.zeros(rows * columns + TILE_WIDTH)
    first = -np.int64(room.ctypes.data // np.uint64(8)) % TILE_WIDTH
    return room[first : first + rows * columns].reshape(rows, columns)


def _generate_tile(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    *arrays, row, column, inner = values
    out, a, b = (context.make_array(signature.args[0])(context, builder, x) for x in arrays)
    vector, index = ir.VectorType(ir.DoubleType(), TILE_WIDTH), ir.IntType(32)

    def element(array: Any, i: Any, j: Any) -> Any:
        columns = builder.extract_value(array.shape, 1)
        return builder.gep(array.data, [builder.add(builder.mul(i, columns), j)])

    def strip(array: Any, i: Any) -> Any:
        return builder.bitcast(element(array, i, column), vector.as_pointer())

    rows = [builder.add(row, row.type(r)) for r in range(_HEIGHT)]
    sums = [cgutils.alloca_once_value(builder, vector([0.0] * TILE_WIDTH)) for _ in rows]
    with cgutils.for_range(builder, inner) as loop:
        right = builder.load(strip(b, loop.index), align=8)
        for i, total in zip(rows, sums, strict=True):
            left = builder.load(element(a, loop.index, i))
            left = builder.insert_element(vector(None), left, index(0))
            left = builder.shuffle_vector(
                left, left, ir.VectorType(index, TILE_WIDTH)([0] * TILE_WIDTH)
            )
            term = builder.fmul(left, right, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for i, total in zip(rows, sums, strict=True):
        builder.store(builder.load(total), strip(out, i), align=8)
    return context.get_dummy_value()


@intrinsic
def _tile(typing_context: Any, out: Any, a: Any, b: Any, row: Any, column: Any, inner: Any) -> Any:
    """One tile of aᵀ b. Numba cannot be led to keep it in registers, so this is LLVM's language."""
    matrix = types.float64[:, ::1]
    return types.void(matrix, matrix, matrix, types.intp, types.intp, types.intp), _generate_tile


@jit_in_place
def column_products_into(out: Array, a: Array, b: Array, rows: int, inner: int) -> None:
    """The first `rows` of out ← aᵀ b, summed over the first `inner` rows of both."""
    for column in range(0, out.shape[1], TILE_WIDTH):
        for row in range(0, rows, _HEIGHT):
            _tile(out, a, b, row, column, inner)


@jit_in_place
def upper_products_into(out: Array, a: Array, b: Array, rows: int, inner: int) -> None:
    """The same, but only on and above the diagonal."""
    for column in range(0, out.shape[1], TILE_WIDTH):
        for row in range(0, min(rows, column + TILE_WIDTH), _HEIGHT):
            _tile(out, a, b, row, column, inner)


@jit_in_place
def solve_in_place(system: Array, work: Array, solution: Array, n: int) -> bool:
    """Solve by Cholesky, or return False if the matrix is not positive.

    `system` holds the matrix's upper triangle, with the right-hand side as column `n`.
    """
    size, end = np.uint64(n), np.uint64(system.shape[1])  # unsigned, so that loops vectorise
    for first in range(0, n, _HEIGHT):
        start = first - first % TILE_WIDTH
        for column in range(start, system.shape[1], TILE_WIDTH):
            _tile(work, system, system, first, column, first)
        for i in range(first, min(first + _HEIGHT, n)):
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
