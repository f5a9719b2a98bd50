"""Warning when atoms come closer than any did in training, where a model is not to be trusted."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ..graph import Graph

METADATA_KEY = "shortest distances"

MARGIN = 1e-3
"""Å. Training frames themselves stay clear of the warning, also in single precision or after rounding."""


class ExtrapolationWarning(UserWarning):
    """Two atoms are closer than any two of their elements were in training."""


class Contacts:
    """Warns once."""

    def __init__(self, elements: Sequence[str], shortest: Mapping[str, float]) -> None:
        self.elements, self.warned = elements, not shortest
        self.limits = np.array(
            [[shortest.get(f"{a}-{b}", shortest.get(f"{b}-{a}", 0.0)) for b in elements] for a in elements]
        )

    def check(self, shortest: np.ndarray) -> None:
        """Given the shortest distances by pair of elements."""
        if not self.warned and (shortest < self.limits - MARGIN).any():
            a, b = np.unravel_index((self.limits / shortest).argmax(), shortest.shape)
            self.warned = True
            warnings.warn(
                f"{self.elements[a]} and {self.elements[b]} are {shortest[a, b]:.3f} Å apart, and never were closer "
                f"than {self.limits[a, b]:.3f} Å in training; the prediction is an extrapolation",
                ExtrapolationWarning,
                stacklevel=2,
            )

    def check_graph(self, graph: Graph, species: np.ndarray) -> None:
        if not self.warned:
            shortest, pairs = np.full_like(self.limits, np.inf), species[graph.edge_index.numpy(force=True)]
            np.minimum.at(shortest, tuple(pairs), graph.vectors().norm(dim=1).numpy(force=True))
            self.check(shortest)
