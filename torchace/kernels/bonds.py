"""Neighbour lists in the form that the fused kernel reads, and their bonds in SIMD lanes over atoms."""

from typing import NamedTuple

import numpy as np

from .backend import indices, kernel, step
from .harmonics import polar
from .lanes import buffer, lane_count, store, zero

GROUP = 4
"""Bonds are pooled this many at a time."""

ROWS = 5
"""Each bond has this many rows in `Shells.bonds`: its length, its direction, and the core's dE/dr."""


class Bonds(NamedTuple):
    """A neighbour list, sorted by centre and by the neighbour's element. Its edges may reach beyond the cutoff."""

    starts: np.ndarray  # (atoms × elements + 1,)
    edges: np.ndarray  # (edges, 4): the neighbour, and its shift in whole cells
    longest: int  # the sum over the elements of the most neighbours that any atom has

    @classmethod
    def of(cls, starts: np.ndarray, edges: np.ndarray, elements: int) -> "Bonds":
        return cls(starts, edges, int((starts[1:] - starts[:-1]).reshape(-1, elements).max(0).sum()))


def sort_bonds(pairs: np.ndarray, shifts: np.ndarray, species: np.ndarray, elements: int) -> Bonds:
    """Return the `Bonds` of `pairs` (2, edges) and `shifts` (edges, 3), which may come in any order."""
    starts, edges = np.zeros(len(species) * elements + 2, np.int64), np.empty((len(shifts), 4), np.int32)
    if pairs.shape != (2, len(shifts)) or not _sort(starts, edges, pairs, shifts, indices(species), elements):
        raise ValueError(f"each edge needs two atoms between 0 and {len(species) - 1}, and a shift of whole cells")
    return Bonds.of(starts[:-1], edges, elements)


@kernel
def _sort(
    starts: np.ndarray, edges: np.ndarray, pairs: np.ndarray, shifts: np.ndarray, species: np.ndarray, elements: int
) -> bool:
    """Fill `starts` and `edges` by a counting sort. Return whether all atoms exist and all shifts are whole."""
    for i, j in zip(pairs[0], pairs[1]):  # noqa: B905
        if min(i, j) < 0 or max(i, j) >= len(species):
            return False
        starts[i * elements + species[j] + 2] += 1
    for slot in range(1, len(starts)):
        starts[slot] += starts[slot - 1]
    whole = True
    for edge in range(len(edges)):
        slot = pairs[0, edge] * elements + species[pairs[1, edge]] + 1
        row = edges[starts[slot]]
        row[0], starts[slot] = pairs[1, edge], starts[slot] + 1
        for axis in range(3):
            row[1 + axis] = shifts[edge, axis]
            whole &= row[1 + axis] == shifts[edge, axis]
    return whole


class Geometry(NamedTuple):
    """Structures as the kernels read them: in Å and float64, so that bonds keep their digits far from the origin."""

    positions: np.ndarray  # (atoms, 3)
    cells: np.ndarray  # (structures, 3, 3)
    batch: np.ndarray  # (atoms,)
    bonds: Bonds


@step
def edges_of(geometry: Geometry, atom: int) -> tuple[np.uint64, np.uint64]:
    """Return where an atom's edges start and stop, whatever the neighbours' elements."""
    starts = geometry.bonds.starts
    elements = (len(starts) - 1) // len(geometry.positions)
    return np.uint64(starts[atom * elements]), np.uint64(starts[(atom + 1) * elements])


@step
def bond_vector(geometry: Geometry, atom: int, edge: int) -> tuple[np.uint32, float, float, float]:
    """Return the neighbour at the end of an edge, and the components of the vector to it, in Å."""
    positions, cells, edges, s = geometry.positions, geometry.cells, geometry.bonds.edges, geometry.batch[atom]
    j, a, b, c = np.uint32(edges[edge, 0]), edges[edge, 1], edges[edge, 2], edges[edge, 3]
    x = positions[j, 0] - positions[atom, 0] + (a * cells[s, 0, 0] + b * cells[s, 1, 0] + c * cells[s, 2, 0])
    y = positions[j, 1] - positions[atom, 1] + (a * cells[s, 0, 1] + b * cells[s, 1, 1] + c * cells[s, 2, 1])
    z = positions[j, 2] - positions[atom, 2] + (a * cells[s, 0, 2] + b * cells[s, 1, 2] + c * cells[s, 2, 2])
    return j, x, y, z


class Shells(NamedTuple):
    """The bonds of one tile of atoms. Shell k holds the k-th neighbour of each, or a stand-in beyond the cutoff."""

    starts: np.ndarray  # (elements + 1,): the first shell of each neighbour element, a multiple of GROUP
    neighbour: np.ndarray  # (shells, lanes)
    bonds: np.ndarray  # (shells × ROWS, lanes)
    filled: np.ndarray  # (lanes,)
    shortest: np.ndarray  # (elements,): the square of the shortest distance


def empty_shells(bonds: Bonds, elements: int, dtype: np.dtype) -> Shells:
    """Return `Shells` that are not initialised, with room for any tile of atoms that have these bonds."""
    count, lanes = bonds.longest + elements * GROUP, lane_count(dtype)
    starts, neighbour, filled = (np.empty(shape, np.int32) for shape in (elements + 1, (count, lanes), lanes))
    return Shells(starts, neighbour, buffer(count * ROWS, dtype), filled, np.empty(elements))


@step
def fill_shells(shells: Shells, geometry: Geometry, atoms: np.ndarray, cutoffs: np.ndarray) -> None:
    """Fill the shells with those neighbours of a tile of `atoms` that are within each element's cutoff."""
    shells.starts[0] = 0
    for element in range(len(cutoffs)):
        first = last = shells.starts[element]
        shells.shortest[element] = np.inf
        for lane, atom in enumerate(atoms):
            stop = first if atom < 0 else _fill_lane(shells, geometry, atom, lane, element, cutoffs[element])
            shells.filled[lane], last = stop, max(last, stop)
        shells.starts[element + 1] = last = last + -last % GROUP
        for lane in range(len(atoms)):
            for shell in range(shells.filled[lane], last):
                shells.neighbour[shell, lane] = atoms[0]
                for axis in range(3):
                    shells.bonds[shell * ROWS + 1 + axis, lane] = cutoffs[element]
        for row in range(first * ROWS, last * ROWS, ROWS):
            r, (x, y, z) = polar(shells.bonds, row + 1)
            for offset, quantity in enumerate((r, x, y, z, zero(shells.bonds))):
                store(shells.bonds, row + offset, quantity)


@step
def _fill_lane(shells: Shells, geometry: Geometry, atom: int, lane: int, element: int, cutoff: float) -> np.int32:
    """Write one atom's bonds to one element into its lane, and return the first shell that is left free."""
    positions, cell, edges = geometry.positions, geometry.cells[geometry.batch[atom]], geometry.bonds.edges
    (ax, ay, az), (bx, by, bz), (cx, cy, cz), (x0, y0, z0) = cell[0], cell[1], cell[2], positions[atom]
    slot, shortest = atom * len(shells.shortest) + element, shells.shortest[element]
    shell = np.uint64(shells.starts[element])
    for edge in range(np.uint64(geometry.bonds.starts[slot]), np.uint64(geometry.bonds.starts[slot + 1])):
        j, a, b, c = np.uint32(edges[edge, 0]), edges[edge, 1], edges[edge, 2], edges[edge, 3]
        x = positions[j, 0] - x0 + (a * ax + b * bx + c * cx)
        y = positions[j, 1] - y0 + (a * ay + b * by + c * cy)
        z = positions[j, 2] - z0 + (a * az + b * bz + c * cz)
        square, bond = x * x + y * y + z * z, shells.bonds[shell * np.uint64(ROWS) :, lane]
        shells.neighbour[shell, lane], bond[1], bond[2], bond[3] = j, x, y, z
        shell += np.uint64(not square >= cutoff * cutoff)  # Written either way, since a branch would be mispredicted.
        shortest = min(shortest, square)
    shells.shortest[element] = shortest
    return np.int32(shell)


def edges_within(geometry: Geometry, cutoff: float) -> np.ndarray:
    """Return the centre, the neighbour and the shift of each bond shorter than `cutoff` (Å), as (5, edges)."""
    found = np.empty((len(geometry.bonds.edges) + 1 if cutoff else 0, 5), np.int64)
    return found[: _list_within(found, geometry, cutoff) if cutoff else 0].T.copy()


@kernel
def _list_within(found: np.ndarray, geometry: Geometry, cutoff: float) -> int:
    count = 0
    for i in range(len(geometry.positions)):
        for edge in range(*edges_of(geometry, i)):
            _, x, y, z = bond_vector(geometry, i, edge)
            found[count, 0] = i
            for column in range(4):
                found[count, 1 + column] = geometry.bonds.edges[edge, column]
            count += x * x + y * y + z * z < cutoff * cutoff
    return count
