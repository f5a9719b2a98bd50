"""Training torchace models with Lightning, and the `torchace` command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = [
    "BasisConfig",
    "DescentConfig",
    "DirectConfig",
    "Run",
    "TargetConfig",
    "TrainConfig",
    "evaluate",
    "predict",
    "read_config",
    "train",
]

from .config import BasisConfig, DescentConfig, DirectConfig, TargetConfig, TrainConfig

if TYPE_CHECKING:
    from .evaluation import evaluate
    from .parsing import read_config
    from .prediction import predict
    from .run import Run, train

# Names are imported on first use, so that the command line can show its help without waiting for torch.
_HOMES = {
    "Run": ".run",
    "evaluate": ".evaluation",
    "predict": ".prediction",
    "read_config": ".parsing",
    "train": ".run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
