"""Neighbour lists."""

import numpy as np
from ase import Atoms
from ase.geometry import complete_cell, minkowski_reduce

from .kernels.backend import indices
from .kernels.bonds import Bonds
from .kernels.search import grid_of, search

OVERLAP = 0.01
"""Atoms closer than this, in Å, are taken for a mistake."""

MAX_NEIGHBOURS = 5000
"""An atom may have at most this many neighbours. Diamond has this many within 19 Å."""

MAX_SKEW = 4.0
"""A cell is reduced if the product of its edges' lengths is more than this many times its volume."""

NO_EDGES = np.empty((2, 0), int), np.empty((0, 3))
"""The pairs and the cell shifts of an empty list."""


def reduction(atoms: Atoms) -> np.ndarray | None:
    """Return the whole numbers (3, 3) that combine a strongly sheared cell's vectors into short ones, or else None."""
    periodic = atoms.cell.array[atoms.pbc]
    gram = periodic @ periodic.T
    if len(periodic) < 2 or MAX_SKEW**2 * np.linalg.det(gram) > gram.diagonal().prod():
        return None
    sizes = np.linalg.svd(periodic, compute_uv=False)
    if not sizes.min() > 1e-12 * sizes.max():  # There is no lattice.
        return None
    return minkowski_reduce(complete_cell(atoms.cell.array * atoms.pbc[:, None]), atoms.pbc)[1]


def lattice_vectors(atoms: Atoms) -> np.ndarray:
    """Return the periodic cell vectors (periodic axes, 3), or shorter ones of their lattice if strongly sheared."""
    combinations = reduction(atoms)
    return (atoms.cell.array if combinations is None else combinations @ atoms.cell.array)[atoms.pbc]


def find_bonds(atoms: Atoms, cutoff: float, species: np.ndarray, elements: int) -> Bonds:
    """Return the neighbours within `cutoff` (Å) of a structure that has passed `check_geometry`.

    `species` (atoms,) are indices among so many `elements`, by which each atom's neighbours are sorted.
    """
    pbc = atoms.pbc.copy()
    combinations = reduction(atoms)
    cell = atoms.cell.array if combinations is None else combinations @ atoms.cell.array
    if not pbc.any():
        cell = np.eye(3)
    elif not pbc.all():
        cell = complete_cell(cell * pbc[:, None])
    grid = grid_of(atoms.positions, np.array(cell, order="C"), pbc, cutoff)
    rank = grid.order.argsort()
    one_atoms_edges = np.empty((MAX_NEIGHBOURS + 1, 4), np.int32)

    # A generous guess costs nothing, since untouched pages take no memory. If it is too small, the search still
    # counts the edges, and is repeated with room for them all.
    edges_per_atom = min(int(0.5 * cutoff**3), 500 if pbc.any() else len(atoms))
    total = len(atoms) * edges_per_atom + 1
    capacity = 0
    while total > capacity:
        capacity = total
        starts = np.zeros(len(atoms) * elements + 1, np.int64)
        edges = np.empty((capacity, 4), np.int32)
        total, i, j, closest_squared = search(
            starts, edges, grid, rank, indices(species), float(cutoff), one_atoms_edges
        )
    if total < 0:
        raise ValueError(
            f"atom {i} has more than {MAX_NEIGHBOURS} neighbours within {cutoff:g} Å; "
            "lower the cutoff, or check that positions and cell are in Å and not in nm"
        )
    if closest_squared < OVERLAP**2:
        raise ValueError(f"atoms {min(i, j)} and {max(i, j)} overlap: they are {np.sqrt(closest_squared):.2g} Å apart")
    if combinations is not None:
        shifts = edges[:total, 1:] @ combinations.astype(np.int64)
        if np.abs(shifts).max(initial=0) >= 2**31:
            raise ValueError("the cell is so strongly sheared that its shifts cannot be counted; reduce it")
        edges[:total, 1:] = shifts
    return Bonds.of(starts, edges[:total], elements)


def neighbours(atoms: Atoms, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs (2, edges) and the cell shifts (edges, 3) of all neighbours within `cutoff` (Å).

    They are sorted by centre and by the neighbour's element.
    """
    check_geometry(atoms)
    present, species = np.unique(atoms.numbers, return_inverse=True)
    starts, edges, _ = find_bonds(atoms, cutoff, species, len(present))
    centres = np.arange(len(atoms), dtype=np.int32).repeat(np.diff(starts[:: len(present)]))
    return np.stack([centres, edges[:, 0]]), edges[:, 1:].copy()


def distances(atoms: Atoms, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs (2, edges) within `cutoff`, and their distances (edges,). Both lengths are in Å."""
    pairs, shifts = neighbours(atoms, cutoff)
    vectors = atoms.positions[pairs[1]] - atoms.positions[pairs[0]] + shifts @ atoms.cell.array
    return pairs, np.linalg.norm(vectors, axis=1)


class VerletList:
    """A list that reaches `skin` (Å) beyond the cutoff, and is kept until the atoms or the cell have moved that far."""

    def __init__(self, cutoff: float, skin: float = 0.0) -> None:
        if not 0 <= skin < np.inf:
            raise ValueError(f"skin is {skin}; it must be zero or a positive length in Å")
        self.cutoff = cutoff
        self.skin = skin
        self._bonds: Bonds | None = None
        self._current_skin = 0.0

    def bonds(self, atoms: Atoms, species: np.ndarray, elements: int) -> Bonds:
        """Return a list that holds all neighbours within the cutoff: the last one if that still does."""
        approach = self._approach(atoms)
        if self._bonds is None or not approach <= self._current_skin:
            # A skin is wasted on a structure that has nothing to do with the last one.
            self._current_skin = self.skin if approach < 2 * self.skin else 0.0
            self._bonds = None  # If the search fails, the old list must not pass for that of the new structure.
            self._built_for = atoms.numbers.copy(), atoms.pbc.copy(), atoms.positions.copy(), atoms.cell.array.copy()
            self._bonds = find_bonds(atoms, self.cutoff + self._current_skin, species, elements)
        return self._bonds

    def _approach(self, atoms: Atoms) -> float:
        """Return by how many Å at most a pair now within the cutoff was further apart when the list was made."""
        if self._bonds is None:
            return np.inf
        numbers, pbc, positions, cell = self._built_for
        if not np.array_equal(numbers, atoms.numbers) or (pbc != atoms.pbc).any():
            return np.inf
        unstrained = atoms.positions
        stretch = 0.0
        if pbc.any() and (cell != atoms.cell.array).any():
            to_old_cell = np.eye(3) + np.linalg.pinv(atoms.cell.array[pbc]) @ (cell - atoms.cell.array)[pbc]
            unstrained = atoms.positions @ to_old_cell
            stretch = max(np.linalg.norm(to_old_cell, 2) - 1, 0)
        steps = unstrained - positions
        return 2 * np.sqrt(np.einsum("ia,ia->i", steps, steps).max()) + stretch * self.cutoff


def check_geometry(atoms: Atoms) -> None:
    """Raise a ValueError unless the structure has atoms, finite positions, and a cell that fits its `pbc`."""
    if not len(atoms):
        raise ValueError("the structure has no atoms")
    if not np.isfinite(atoms.positions).all():
        atom = np.isfinite(atoms.positions).all(1).argmin()
        raise ValueError(f"the position of atom {atom} is not finite (NaN or inf): {atoms.positions[atom].tolist()}")
    if np.abs(atoms.positions).max() > 1e7:
        raise ValueError(f"atom {np.abs(atoms.positions).max(1).argmax()} is more than 1e7 Å from the origin")
    if not np.isfinite(atoms.cell.array).all():
        raise ValueError(f"the cell is not finite (NaN or inf): {atoms.cell.array.tolist()}")
    periodic = atoms.cell.array[atoms.pbc]
    if len(periodic) and _thickness(periodic) < OVERLAP and _thickness(lattice_vectors(atoms)) < OVERLAP:
        raise ValueError(
            f"the structure has pbc={atoms.pbc.tolist()}, but its periodic cell vectors {periodic.tolist()} are zero "
            "or linearly dependent; give it a cell, or set pbc to false"
        )


def _thickness(vectors: np.ndarray) -> float:
    return np.linalg.svd(vectors, compute_uv=False).min()


def is_lone_atom(atoms: Atoms, cutoff: float) -> bool:
    """Return whether a structure is one atom, with none of its periodic images within `cutoff` (Å)."""
    return len(atoms) == 1 and not len(neighbours(atoms, cutoff)[1])
