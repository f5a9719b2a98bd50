"""Noticing code that a user has put into a model, which the kernels and the blocks of an export would pass over."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from torch import nn

from ..private_api.torch_internals import has_forward_hooks


def has_hooks(modules: Sequence[nn.Module]) -> bool:
    """Tell whether any of the modules has a forward hook, or has been given another `forward`."""
    return has_forward_hooks(modules) or any("forward" in module.__dict__ for module in modules)


def overrides(module: nn.Module, *methods: str) -> bool:
    """Tell whether the module is of a user's subclass that defines any of these methods anew."""
    return not _are_ours(*[getattr(type(module), name) for name in methods])


@lru_cache(64)
def _are_ours(*functions: Any) -> bool:
    packages = (getattr(function, "__module__", None) or "" for function in functions)
    return all(package.partition(".")[0] in ("torchace", "torchace_training") for package in packages)
