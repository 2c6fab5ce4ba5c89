"""The two things that are written in LLVM's language: calls to Fortran, and a tile of a product.

Only this module uses llvmlite, `numba.core.cgutils` and Numba's code-generation context, which
may change with any release of Numba. tests/numerics/test_internals.py then says which.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

TILE_HEIGHT, TILE_WIDTH = 4, 8


def fortran_routine(library: str, name: str) -> Any:
    """A Fortran routine, called with one tuple. It returns its last integer argument, `info`."""
    symbol = f"dafilter_{name}"  # linked by name, since an address could not be cached
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers, info = [], None
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer) and kind != types.uint8:
                narrow = context.cast(builder, value, kind, types.int32)
                pointer = info = cgutils.alloca_once_value(builder, narrow)
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(info)

    def call(typing_context: Any, arguments: Any) -> Any:
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in arguments):
            return None  # a strided array is a typing error, never a wrong answer
        return types.int32(arguments), generate

    return intrinsic(call)


def _generate_tile(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    *arrays, row, column, inner = values
    out, a, b = (context.make_array(signature.args[0])(context, builder, x) for x in arrays)
    vector, index = ir.VectorType(ir.DoubleType(), TILE_WIDTH), ir.IntType(32)

    def element(array: Any, i: Any, j: Any) -> Any:
        columns = builder.extract_value(array.shape, 1)
        return builder.gep(array.data, [builder.add(builder.mul(i, columns), j)])

    def strip(array: Any, i: Any) -> Any:
        return builder.bitcast(element(array, i, column), vector.as_pointer())

    rows = [builder.add(row, row.type(r)) for r in range(TILE_HEIGHT)]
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
def tile_product(
    typing_context: Any, out: Any, a: Any, b: Any, row: Any, column: Any, inner: Any
) -> Any:
    """One tile of aᵀ b. Numba cannot be led to keep it in registers, so this is LLVM's language."""
    matrix = types.float64[:, ::1]
    return types.void(matrix, matrix, matrix, types.intp, types.intp, types.intp), _generate_tile
