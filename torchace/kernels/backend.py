"""Choosing between a kernel and its twin, and making a kernel differentiable."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numba
import numpy as np
import torch
from torch import Tensor

Backend = Literal["numba", "torch", "export"]
"""`numba`: the kernels on a CPU, and the twin elsewhere. `torch`: the twin. `export`: the twin, without extensions."""

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, and cache. Sums may be reordered for SIMD, but NaN and inf keep their meaning."""
    return numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")(function)


def uses_kernels(backend: Backend, x: Tensor) -> bool:
    return backend == "numba" and x.is_cpu and x.dtype in (torch.float32, torch.float64)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def unsigned(indices: Tensor) -> np.ndarray:
    """int32 indices as uint32, which spares a kernel the test for negative ones."""
    return array(indices).view(np.uint32)


class Contract(torch.autograd.Function):
    """The derivative of a multilinear form T(x_0, x_1, ...) by the operand in slot `free`.

    `evaluate(free, operands)` computes it, with None in the free slot. Its own derivative by slot k is the same
    call with the incoming gradient in the free slot and slot k left free, so every order of derivative is covered.
    """

    @staticmethod
    def forward(ctx: Any, evaluate: Callable[..., Tensor], free: int, *operands: Tensor | None) -> Tensor:
        ctx.evaluate, ctx.free = evaluate, free
        ctx.save_for_backward(*operands)
        ctx.save_for_forward(*operands)
        return evaluate(free, [None if operand is None else array(operand) for operand in operands])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        operands = list(ctx.saved_tensors)
        operands[ctx.free] = gradient
        derivatives = (
            Contract.apply(ctx.evaluate, slot, *operands[:slot], None, *operands[slot + 1 :]) if needed else None
            for slot, needed in enumerate(ctx.needs_input_grad[2:])
        )
        return None, None, *derivatives

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        operands = ctx.saved_tensors
        changes = [
            Contract.apply(ctx.evaluate, ctx.free, *operands[:slot], tangent, *operands[slot + 1 :])
            for slot, tangent in enumerate(tangents[2:])
            if tangent is not None
        ]
        return sum(changes[1:], changes[0])
