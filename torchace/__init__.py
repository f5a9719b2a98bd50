"""The atomic cluster expansion of scalar, vector and tensor properties."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "ACE",
    "ACECalculator",
    "Graph",
    "InputConfig",
    "ModelConfig",
    "Property",
    "convert",
    "descriptors",
    "export",
    "load",
    "save",
]

if TYPE_CHECKING:
    from .graph import Graph
    from .io.exporting import export
    from .io.model_file import load, save
    from .io.potentials import convert
    from .model.ace import ACE
    from .model.config import InputConfig, ModelConfig
    from .model.descriptors import descriptors
    from .properties import Property
    from .simulate.calculator import ACECalculator

# Names are imported on first use, so that the command line can show its help without waiting for torch.
_HOMES = {
    "ACE": ".model.ace",
    "ACECalculator": ".simulate.calculator",
    "Graph": ".graph",
    "InputConfig": ".model.config",
    "ModelConfig": ".model.config",
    "Property": ".properties",
    "convert": ".io.potentials",
    "descriptors": ".model.descriptors",
    "export": ".io.exporting",
    "load": ".io.model_file",
    "save": ".io.model_file",
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "simulate"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "nn", "simulate"]
