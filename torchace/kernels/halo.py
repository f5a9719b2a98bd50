"""What the kernels need to know when a structure is divided among processes."""

from typing import Protocol

import numpy as np


class Halo(Protocol):
    """The exchange of values between one process's atoms and their ghosts.

    The first `owned` atoms are this process's own. The others are ghosts: copies of atoms that are owned elsewhere, or
    of its own across a periodic boundary. Ghosts are neighbours, but have no edges and no energy here.
    """

    owned: int

    def spread(self, values: np.ndarray) -> None:
        """Give each ghost the values (atoms, ...) of its original."""

    def collect(self, values: np.ndarray) -> None:
        """Add the values (atoms, ...) of each ghost to those of its original."""
