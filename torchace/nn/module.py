"""What the modules have in common."""

from typing import get_args

import torch
from torch import Tensor, nn

from ..kernels.backend import Backend


class Module(nn.Module):
    """A module with a choice of back end, and constant tables that stay out of its `state_dict`."""

    backend: Backend = "numba"

    def register_tables(self, **tables: Tensor) -> None:
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)


def set_backend(module: nn.Module, backend: Backend) -> None:
    """Make a module and its children use the tuned CPU kernels (`"numba"`, the default) or plain `"torch"`."""
    if backend not in get_args(Backend):
        raise ValueError(f"unknown back end {backend!r}; choose 'numba' or 'torch'")
    for child in module.modules():
        if isinstance(child, Module):
            child.backend = backend


def require_dtype(name: str, values: Tensor, dtype: torch.dtype) -> None:
    if values.dtype != dtype:
        raise ValueError(
            f"{name} are in {values.dtype}, and the module in {dtype}. Graphs and torchace's modules start in float64, "
            "and e3nn's in float32: call .double() or .float() on the whole network, and graph.to(dtype=...)"
        )
