"""The edges within the layers' reach, and the way back from their vectors to the positions and the cells."""

from typing import NamedTuple

import numpy as np

from .backend import kernel
from .bonds import Geometry, bond_vector, edges_of


class NearEdges(NamedTuple):
    """Those of a geometry's bonds that are shorter than a cutoff, in their order."""

    starts: np.ndarray  # (atoms + 1,)
    neighbour: np.ndarray  # (edges,)
    bond: np.ndarray  # (edges,): its index in the geometry
    kind: np.ndarray  # (edges,): which radial functions it has
    vectors: np.ndarray  # (3, edges)
    r: np.ndarray  # (1, edges)
    shortest: np.ndarray  # (elements, elements): the squares of the shortest distances


def near_edges(geometry: Geometry, species: np.ndarray, kinds: np.ndarray, cutoff: float, dtype: np.dtype) -> NearEdges:
    """Return the bonds shorter than `cutoff` (Å). `kinds` (elements, elements) gives each pair's radial functions."""
    count = _count(geometry, cutoff)
    tables = (np.empty(size, np.int64) for size in (len(species) + 1, count, count, count))
    near = NearEdges._make(
        [*tables, np.empty((3, count), dtype), np.empty((1, count), dtype), np.full(kinds.shape, np.inf)]
    )
    _list(near, geometry, species, kinds, cutoff)
    return near


@kernel
def _count(geometry: Geometry, cutoff: float) -> int:
    count = 0
    for atom in range(len(geometry.positions)):
        for edge in range(*edges_of(geometry, atom)):
            _, x, y, z = bond_vector(geometry, atom, edge)
            count += not x * x + y * y + z * z >= cutoff * cutoff
    return count


@kernel
def _list(near: NearEdges, geometry: Geometry, species: np.ndarray, kinds: np.ndarray, cutoff: float) -> None:
    count = near.starts[0] = 0
    for atom in range(len(geometry.positions)):
        for edge in range(*edges_of(geometry, atom)):
            j, x, y, z = bond_vector(geometry, atom, edge)
            square, pair = x * x + y * y + z * z, (species[atom], species[j])
            if square >= cutoff * cutoff or count == len(near.bond):  # The two passes may round differently.
                continue
            near.neighbour[count], near.bond[count], near.kind[count] = j, edge, kinds[pair]
            near.vectors[0, count], near.vectors[1, count], near.vectors[2, count] = x, y, z
            near.r[0, count], near.shortest[pair] = np.sqrt(square), min(near.shortest[pair], square)
            count += 1
        near.starts[atom + 1] = count
    near.vectors[:, count:], near.r[:, count:], near.kind[count:] = 1.0, 1.0, 0


@kernel
def vectors_adjoint(
    by_positions: np.ndarray,
    by_cells: np.ndarray,
    by_vectors: np.ndarray,
    by_r: np.ndarray,
    near: NearEdges,
    geometry: Geometry,
) -> None:
    """Add to the derivatives by positions and cells what follows from those by the vectors and their lengths."""
    for atom, structure in enumerate(geometry.batch):
        for edge in range(near.starts[atom], near.starts[atom + 1]):
            along, shift = by_r[edge] / near.r[0, edge], geometry.bonds.edges[near.bond[edge]]
            for a in range(3):
                gradient = by_vectors[a, edge] + along * near.vectors[a, edge]
                by_positions[near.neighbour[edge], a] += gradient
                by_positions[atom, a] -= gradient
                for axis in range(3):
                    by_cells[structure, axis, a] += shift[1 + axis] * gradient
