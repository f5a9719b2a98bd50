"""Counting how many neighbours the atoms of each element have at each distance, at the least and at the most."""

from typing import NamedTuple

import numpy as np

from .backend import indices, kernel
from .bonds import Geometry, bond_vector, edges_of

STEPS_PER_SQUARE = 100
"""Squared distances are rounded down to steps of 0.01 Å², and then sorted into shells by a table."""

UNSEEN = 2**30
"""`Census.fewest` holds this number for an element that has no atoms."""


class Census(NamedTuple):
    """The extremes of the numbers of neighbours, and the shortest distances, in some structures."""

    fewest: np.ndarray  # (elements, radii): the neighbours within each radius
    most: np.ndarray  # (elements, radii)
    sparsest: np.ndarray  # (elements, radii): an atom that has the fewest
    densest: np.ndarray  # (elements, radii): an atom that has the most
    shortest: np.ndarray  # (elements, elements): the squares of the shortest distances

    @classmethod
    def of(
        cls, geometry: Geometry, species: np.ndarray, elements: int, shells: np.ndarray, ghosts: int = 0
    ) -> "Census":
        """Count the neighbours in a geometry, within the radii of `shells`, which comes from `shell_table`.

        The last `ghosts` atoms count only as neighbours.
        """
        radii = int(shells[-1])
        fewest, most, sparsest, densest = np.zeros((4, elements, radii), np.int32)
        fewest.fill(UNSEEN)
        census = cls(fewest, most, sparsest, densest, np.full((elements, elements), np.inf))
        _count(census, geometry, indices(species), shells, np.empty(radii + 1, np.int32), ghosts)
        return census


def shell_table(radii: np.ndarray) -> np.ndarray:
    """Return, for each step of the squared distance, the index of the first of the `radii` (Å) that holds it.

    The last entry is for distances beyond all radii.
    """
    steps = np.floor(radii**2 * STEPS_PER_SQUARE)
    return indices(steps.searchsorted(np.arange(steps.max(initial=0) + 1), side="right"))


@kernel
def _count(
    census: Census, geometry: Geometry, species: np.ndarray, shells: np.ndarray, counts: np.ndarray, ghosts: int
) -> None:
    for i in range(len(species) - ghosts):
        element = species[i]
        for shell in range(len(counts)):
            counts[shell] = 0
        for edge in range(*edges_of(geometry, i)):
            j, x, y, z = bond_vector(geometry, i, edge)
            square = x * x + y * y + z * z
            step = square * STEPS_PER_SQUARE
            counts[shells[np.uint32(step if step < len(shells) else len(shells) - 1)]] += 1
            if square < census.shortest[element, species[j]]:
                census.shortest[element, species[j]] = square
        within = 0
        for shell in range(len(counts) - 1):
            within += counts[shell]
            if within < census.fewest[element, shell]:
                census.fewest[element, shell], census.sparsest[element, shell] = within, i
            if within > census.most[element, shell]:
                census.most[element, shell], census.densest[element, shell] = within, i
