"""The private interfaces of torch that we use. A new release of torch may change any of them without notice."""

from typing import Any

import torch


def backward_will_reach(node: Any) -> bool:
    """Return whether the backward pass that is running will use the gradient for a node of autograd's graph."""
    try:
        return node is not None and torch._C._will_engine_execute_node(node)
    except RuntimeError:  # Raised for a leaf that `torch.autograd.grad` was asked for.
        return True


def extension_path() -> str:
    """Return the file of torch's compiled extension, through which the symbols of its own OpenMP can be found."""
    return torch._C.__file__
