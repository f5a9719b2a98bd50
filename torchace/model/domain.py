"""Warning when a model is used beyond its training data, in the two ways that are cheap to see."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..graph import Graph

__all__ = ["ExtrapolationWarning"]

SHORTEST, MOLECULAR = "shortest distances", "molecular dipoles"
"""Keys of a model's metadata: by pair of elements, and the dipoles that were fitted to no periodic frame."""

MARGIN = 1e-3
"""Å. Training frames themselves stay clear of the warning, also in single precision or after rounding."""


class ExtrapolationWarning(UserWarning):
    """Two atoms are closer than in training, or a dipole of molecules is asked of a periodic structure."""


class Domain:
    """Each warning is given once."""

    def __init__(self, elements: Sequence[str], metadata: Mapping[str, Any]) -> None:
        shortest = metadata.get(SHORTEST, {})
        self.elements, self.watching, self.molecular = elements, bool(shortest), set(metadata.get(MOLECULAR, ()))
        self.limits = np.array(
            [[shortest.get(f"{a}-{b}", shortest.get(f"{b}-{a}", 0.0)) for b in elements] for a in elements]
        )

    def check(
        self, graph: Graph, species: np.ndarray | None, sources: Iterable[str], shortest: np.ndarray | None = None
    ) -> None:
        """Give the `shortest` distances by pair of elements if they are known, and otherwise the `species`."""
        if (dipoles := self.molecular.intersection(sources)) and graph.pbc.any():
            self.molecular -= dipoles
            _warn(
                f"{', '.join(dipoles)} was fitted to molecules, and is wrong along periodic directions, where its "
                "latent charges do not count; set pbc to false"
            )
        if self.watching and shortest is None and species is not None:
            shortest, pairs = np.full_like(self.limits, np.inf), species[graph.edge_index.numpy(force=True)]
            np.minimum.at(shortest, tuple(pairs), graph.vectors().norm(dim=1).numpy(force=True))
        if self.watching and shortest is not None and (shortest < self.limits - MARGIN).any():
            a, b = np.unravel_index((self.limits / shortest).argmax(), shortest.shape)
            self.watching = False
            _warn(
                f"{self.elements[a]} and {self.elements[b]} are {shortest[a, b]:.3f} Å apart, and never were closer "
                f"than {self.limits[a, b]:.3f} Å in training; the prediction is an extrapolation"
            )


def _warn(message: str) -> None:
    warnings.warn(message, ExtrapolationWarning, stacklevel=3)
