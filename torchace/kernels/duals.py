"""Dual numbers, with which a kernel that is written once also gives its own derivative.

A `Dual` holds two `Lanes`, or two arrays of them. Where a kernel is given arrays as `Dual`, it computes the change of
its result along their slopes. An adjoint kernel then gives the second derivatives that a loss on forces needs.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from .backend import OPTIONS, step
from .lanes import BYTES, load, positive, put, splat, store, total, zero
from .numba_internals import WITH_REFERENCE_COUNTS, array_on_stack

REGISTERS = 36
"""`registers` gives this many rows, which is enough for the harmonics up to l = 5."""

_ROWS = ir.ArrayType(ir.VectorType(ir.FloatType(), BYTES // 4), REGISTERS)


class Dual(NamedTuple):
    """A value, and its derivative along some direction."""

    value: Any
    slope: Any


def _is_dual(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple) and kind.instance_class is Dual


def on_duals(function: Any, rule: Callable[..., Any], plain: Callable[..., Any] | None = None, **options: Any) -> None:
    """Let kernels use `rule` for a function whose first argument is a `Dual`, and otherwise `plain`."""

    def resolve(*kinds: Any) -> Any:
        return rule if _is_dual(kinds[0]) else plain

    overload(function, jit_options=OPTIONS | options, strict=False)(resolve)


def _define_operator(name: str, both: Any, left: Any, right: Any) -> None:
    """Define an operator and its in-place form, by a rule for two `Dual`s and one for a `Dual` on either side."""

    def resolve(a: Any, b: Any) -> Any:
        if _is_dual(a):
            return both if _is_dual(b) else left
        return right if _is_dual(b) else None

    for function in (getattr(operator, name), getattr(operator, "i" + name)):
        overload(function, jit_options=OPTIONS, strict=False)(resolve)


_define_operator(
    "add",
    lambda a, b: Dual(a.value + b.value, a.slope + b.slope),
    lambda a, b: Dual(a.value + b, a.slope),
    lambda a, b: Dual(a + b.value, b.slope),
)
_define_operator(
    "sub",
    lambda a, b: Dual(a.value - b.value, a.slope - b.slope),
    lambda a, b: Dual(a.value - b, a.slope),
    lambda a, b: Dual(a - b.value, 0 - b.slope),
)
_define_operator(
    "mul",
    lambda a, b: Dual(a.value * b.value, a.slope * b.value + a.value * b.slope),
    lambda a, b: Dual(a.value * b, a.slope * b),
    lambda a, b: Dual(a * b.value, a * b.slope),
)
_define_operator(
    "truediv",
    lambda a, b: a * (1 / b),
    lambda a, b: a * (1 / b),
    lambda a, b: a * Dual(1 / b.value, (0 - b.slope) * (1 / b.value) * (1 / b.value)),
)


def _store(array: Any, row: Any, x: Any) -> None:
    store(array.value, row, x.value)
    store(array.slope, row, x.slope)


def _put(array: Any, index: Any, x: Any) -> None:
    put(array.value, index, x.value)
    put(array.slope, index, x.slope)


on_duals(put, _put)
on_duals(total, lambda x: Dual(total(x.value), total(x.slope)))
on_duals(load, lambda array, row: Dual(load(array.value, row), load(array.slope, row)))
on_duals(splat, lambda array, index: Dual(splat(array.value, index), splat(array.slope, index)))
on_duals(zero, lambda array: Dual(zero(array.value), zero(array.slope)))
on_duals(store, _store)
on_duals(positive, lambda x: positive(x.value))


def value(x: Any) -> Any:
    """Return the value of a `Dual`, or else x itself."""
    return x.value if isinstance(x, Dual) else x


def result(x: Any) -> Any:
    """Return what a kernel is run for: the slope of a `Dual`, or else x itself."""
    return x.slope if isinstance(x, Dual) else x


# Numba returns an array only from a function that counts references.
on_duals(value, lambda x: x.value, plain=lambda x: x, **WITH_REFERENCE_COUNTS)
on_duals(result, lambda x: x.slope, plain=lambda x: x, **WITH_REFERENCE_COUNTS)


@intrinsic
def registers(_: Any, like: Any) -> Any:
    """Return `REGISTERS` rows of an array's or a `Dual`'s type, for `load` and `store` in the calling function.

    They are on the stack. If all indices are constants once the loops are unrolled, they end up in registers.
    """

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        if _is_dual(like):
            return context.make_tuple(builder, like, [array_on_stack(context, builder, kind, _ROWS) for kind in like])
        return array_on_stack(context, builder, like, _ROWS)

    return like(like), emit


@step
def add(array: Any, row: int, x: Any) -> None:
    """Add x to one row of an array or a `Dual`."""
    store(array, row, load(array, row) + x)


@step
def clear(array: Any, start: int, stop: int) -> None:
    """Set the rows from `start` up to `stop` to zero."""
    for row in range(start, stop):
        store(array, row, zero(array))
