"""All that we use of Lightning beyond its documented interface. A test names each of these when it changes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

REFUSALS = (MisconfigurationException, ImportError)
"""What a `Trainer` raises if it is asked for devices that the machine lacks."""


def training_loader(trainer: Trainer) -> Any:
    """Return the loader that `trainer.fit` was given, or its data module's, before Lightning has set it up."""
    return trainer.fit_loop._data_source.dataloader()


@contextmanager
def as_first_process() -> Iterator[None]:
    """Let loggers write within the block, whichever rank Lightning has read from the environment."""
    gate: Any = rank_zero_only
    rank, gate.rank = gate.rank, 0
    try:
        yield
    finally:
        gate.rank = rank


class UnwrappedDDP(DDPStrategy):
    """Lightning's DDP strategy without its wrapper around the model: the solvers add up their own gradients."""

    def configure_ddp(self) -> None:
        """Leave the model as it is."""
