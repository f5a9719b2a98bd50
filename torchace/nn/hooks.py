"""Noticing code that a user has put into a model, which the kernels and the blocks of an export would pass over."""

from collections.abc import Iterable

from torch import nn

from ..private_api.torch_internals import has_forward_hooks


def has_hooks(modules: Iterable[nn.Module]) -> bool:
    """Tell whether any of the modules has a forward hook, or has been given another `forward`."""
    modules = list(modules)
    return has_forward_hooks(modules) or any("forward" in vars(module) for module in modules)


def overrides(module: nn.Module, *methods: str) -> bool:
    """Tell whether the module is of a user's subclass that defines any of these methods anew."""
    packages = (getattr(getattr(type(module), name), "__module__", None) or "" for name in methods)
    return not all(package.partition(".")[0] in ("torchace", "torchace_training") for package in packages)
