"""The `torchace` command."""

from .program import main, run

__all__ = ["main", "run"]
