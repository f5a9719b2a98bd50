"""A SIMD vector type for Numba.

LLVM unrolls short loops instead of vectorising them, so kernels say what they mean. `Lanes` are 64 bytes of floats: one
register with AVX-512, two with AVX2, four with NEON. Arithmetic acts on all lanes, and mixes with plain numbers. The
functions here exist only inside kernels. They index contiguous arrays as if flat, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model

from .numba_internals import MACHINE_WORD, declare_function, register_typing

BYTES = 64

_INT = ir.IntType(32)


def lane_count(dtype: Any) -> int:
    return BYTES // np.dtype(dtype).itemsize


def buffer(rows: int, dtype: Any) -> np.ndarray:
    """Return an array (rows, lanes) that is not initialised, with each row on a cache line of its own."""
    raw = np.empty((rows + 1) * BYTES, np.uint8)
    start = -raw.__array_interface__["data"][0] % BYTES
    return np.ndarray((rows, lane_count(dtype)), dtype, raw, start)


class Lanes(types.Type):
    """Numba's type for one SIMD vector of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _define(function: Any, kinds: tuple[Any, ...], result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let `function` of arguments of these kinds compile to `emit(builder, ...)`, of the type `result(...)`.

    `emit` gets an array as its pointer, an index as a machine word, and any other number in all lanes.
    """

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        def prepared(value: Any, of: Any, kind: Any) -> Any:
            if kind is types.Array:
                return context.make_array(of)(context, builder, value).data
            if kind is types.Integer:
                return context.cast(builder, value, of, types.intp)
            if kind is types.Number:
                return _broadcast(builder, context.cast(builder, value, of, called.return_type.dtype))
            return value

        return emit(builder, *map(prepared, values, called.args, kinds)) or context.get_dummy_value()

    register_typing(function, kinds, result)
    lower_builtin(function, *kinds)(lower)


def _builtin(*kinds: Any, result: Callable[..., Any] = lambda first, *_: Lanes(first.dtype)) -> Callable[[Any], Any]:
    """Return a decorator that turns an emitter of LLVM code into a function for kernels, as `_define` does."""

    def define(emit: Any) -> Any:
        _define(emit, kinds, result, emit)
        return emit

    return define


def _vector_of(scalar: Any) -> Any:
    return ir.VectorType(scalar, BYTES // (8 if isinstance(scalar, ir.DoubleType) else 4))


def _broadcast(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(_vector_of(scalar.type)(None), scalar, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, vector.type.count)(None))


def _row(builder: Any, data: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(data, _vector_of(data.type.pointee).as_pointer()), [row])


def _llvm(builder: Any, name: str, x: Any) -> Any:
    name = f"llvm.{name}.v{x.type.count}f{8 * BYTES // x.type.count}"
    return builder.call(declare_function(builder, ir.FunctionType(x.type, [x.type]), name), [x])


def _bits(x: Any) -> tuple[Any, int, int]:
    """Return the integer vector type of x's size, the length of the mantissa, and the bias of the exponent."""
    width = 8 * BYTES // x.type.count
    return ir.VectorType(ir.IntType(width), x.type.count), *{64: (52, 1023), 32: (23, 127)}[width]


@_builtin(types.Array, types.Integer, result=lambda array, _: array.dtype)
def at(builder: Any, array: Any, index: Any) -> Any:
    """Return one entry of an array."""
    return builder.load(builder.gep(array, [index]))


@_builtin(types.Array, types.Integer)
def splat(builder: Any, array: Any, index: Any) -> Any:
    """Return one entry of an array in all lanes."""
    return _broadcast(builder, builder.load(builder.gep(array, [index])))


@_builtin(types.Array, types.Integer, types.Float, result=lambda *_: types.void)
def put(builder: Any, array: Any, index: Any, value: Any) -> None:
    """Set one entry of an array."""
    builder.store(value, builder.gep(array, [index]))


@_builtin(types.Array, result=lambda _: types.intp)
def width(_: Any, array: Any) -> Any:
    """Return the number of lanes for an array's dtype."""
    return MACHINE_WORD(_vector_of(array.type.pointee).count)


@_builtin(types.Array)
def zero(_: Any, array: Any) -> Any:
    """Return zero in all lanes, in an array's dtype."""
    return _vector_of(array.type.pointee)(None)


@_builtin(types.Array, types.Integer)
def load(builder: Any, array: Any, row: Any) -> Any:
    """Return one row of an array (rows, lanes)."""
    return builder.load(_row(builder, array, row), align=4)


@_builtin(types.Array, types.Integer, Lanes, result=lambda *_: types.void)
def store(builder: Any, array: Any, row: Any, value: Any) -> None:
    """Set one row of an array (rows, lanes)."""
    builder.store(value, _row(builder, array, row), align=4)


@_builtin(Lanes, result=lambda x: x.dtype)
def total(builder: Any, x: Any) -> Any:
    """Return the sum over the lanes."""
    while (half := x.type.count // 2) > 0:
        masks = (ir.VectorType(_INT, half)(list(range(start, start + half))) for start in (0, half))
        x = builder.fadd(*(builder.shuffle_vector(x, x, mask) for mask in masks))
    return builder.extract_element(x, _INT(0))


@_builtin(Lanes)
def sqrt(builder: Any, x: Any) -> Any:
    return _llvm(builder, "sqrt", x)


@_builtin(Lanes)
def rint(builder: Any, x: Any) -> Any:
    return _llvm(builder, "rint", x)


@_builtin(Lanes)
def positive(builder: Any, x: Any) -> Any:
    """Return 1 where x > 0, and otherwise 0. Kernels select by multiplying with it."""
    return builder.select(builder.fcmp_ordered(">", x, x.type(None)), x.type(1.0), x.type(None))


@_builtin(Lanes)
def two_to(builder: Any, k: Any) -> Any:
    """Return 2^k, for whole k within the range of exponents."""
    integers, mantissa, bias = _bits(k)
    shifted = builder.bitcast(builder.fadd(k, k.type(2.0**mantissa + bias)), integers)
    return builder.bitcast(builder.shl(shifted, integers(mantissa)), k.type)


@_builtin(Lanes)
def exponent(builder: Any, x: Any) -> Any:
    """Return ⌊log2 x⌋, for positive x."""
    integers, mantissa, bias = _bits(x)
    field = builder.lshr(builder.bitcast(x, integers), integers(mantissa))
    shifted = builder.bitcast(builder.or_(field, integers((mantissa + bias) << mantissa)), x.type)
    return builder.fsub(shifted, x.type(2.0**mantissa + bias))


def _define_arithmetic(name: str, instruction: str) -> None:
    for function in (getattr(operator, name), getattr(operator, "i" + name)):
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            _define(
                function,
                kinds,
                lambda a, b: a if isinstance(a, Lanes) else b,
                lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract", "nsz"]),
            )


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(*_names)
