"""What Ctrl-C leaves of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torchace import ACE

from .trainer import lightning_contained


class Interrupted(KeyboardInterrupt):
    """A fit raises this for Ctrl-C, once it has given the model the best weights so far."""


@contextmanager
def falling_back_on(weights: dict[str, Tensor], model: ACE) -> Iterator[None]:
    """Answer Ctrl-C within the block by loading a `state_dict` into the model, and raising `Interrupted`.

    The dict may be filled in meanwhile. While it is empty, Ctrl-C passes as it is.
    """
    try:
        with lightning_contained():
            yield
    except KeyboardInterrupt:
        if not weights:
            raise
        model.load_state_dict(weights)
        model.posterior = None
        raise Interrupted from None
