"""The two things that are written in LLVM's language: calls to Fortran, and lanes of numbers.

Only this module uses llvmlite, `numba.core.cgutils` and Numba's code-generation context, which
may change with any release of Numba. tests/numerics/test_internals.py then says which.
"""

import functools
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, models, register_model

LANES = 8


def fortran_routine(library: str, name: str) -> Any:
    """A Fortran routine, called with one tuple. It returns its last integer argument, `info`."""
    symbol = f"dafilter_{name}"  # linked by name, since an address could not be cached
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        info = None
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


class _Lanes(types.Type):  # type: ignore[misc]
    """Eight numbers in registers. Numba cannot be led to keep a short loop's sums there.

    Each lane is computed alike, so its bits do not depend on its place or on the other lanes.
    """


_LANES = _Lanes("dafilter_lanes")
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MATRIX = types.float64[:, ::1]
_INDEX = ir.IntType(32)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(order))


def _widened(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * LANES)


def _kinds(*operands: Any) -> list[Any]:
    return [kind if kind == _LANES else types.float64 for kind in operands]


def _address(context: Any, builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    array = context.make_array(_MATRIX)(context, builder, matrix)
    offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.gep(array.data, [offset])


def _strip(context: Any, builder: Any, *place: Any) -> Any:
    return builder.bitcast(_address(context, builder, *place), _VECTOR.as_pointer())


def _generate_call(name: str, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    prototype = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [_widened(builder, value) for value in values])


@intrinsic
def at(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column], without the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, *values))

    return types.float64(_MATRIX, types.intp, types.intp), generate


@intrinsic
def load(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + LANES], unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_strip(context, builder, *values), align=8)

    return _LANES(_MATRIX, types.intp, types.intp), generate


@intrinsic
def store(typing_context: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """matrix[row, column : column + LANES] = value, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(_widened(builder, values[3]), _strip(context, builder, *values[:3]), 8)
        return context.get_dummy_value()

    return types.void(_MATRIX, types.intp, types.intp, *_kinds(value)), generate


@intrinsic
def lanes(typing_context: Any, value: Any) -> Any:
    """Lanes that all hold this number."""
    return _LANES(types.float64), lambda _, builder, __, values: _widened(builder, values[0])


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c. Here and below, a number stands for all lanes."""

    return _LANES(*_kinds(a, b, c)), functools.partial(_generate_call, "fmuladd")


@intrinsic
def root(typing_context: Any, value: Any) -> Any:
    """√value"""
    return _LANES(_LANES), functools.partial(_generate_call, "sqrt")


@intrinsic
def quotient(typing_context: Any, a: Any, b: Any) -> Any:
    """a / b"""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fdiv(*(_widened(builder, value) for value in values))

    return _LANES(*_kinds(a, b)), generate


@intrinsic
def total_of(typing_context: Any, value: Any) -> Any:
    """The sum over the lanes, always in the same order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        for half in (4, 2, 1):
            other = _shuffled(builder, vector, [k ^ half for k in range(LANES)])
            vector = builder.fadd(vector, other)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate
