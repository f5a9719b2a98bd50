"""Neighbour lists, from vesin."""

import numpy as np
import vesin
from ase import Atoms
from ase.geometry import complete_cell

from .kernels.bonds import Bonds, sort_bonds

OVERLAP = 0.01
"""Atoms closer than this, in Å, are taken for a mistake."""


def neighbours(atoms: Atoms, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs (2, edges), cell shifts (edges, 3) and distances (edges,), sorted by centre and the neighbour's element."""
    check_geometry(atoms)
    pairs, shifts, distances = _search(vesin.NeighborList(cutoff=cutoff, full_list=True, n_threads=1), atoms, "PSd")
    pairs = pairs.astype(np.int64).reshape(-1, 2).T
    if len(distances) and distances.min() < OVERLAP:
        i, j = sorted(pairs[:, distances.argmin()])
        raise ValueError(f"atoms {i} and {j} overlap: they are {distances.min():.2g} Å apart")
    order = np.argsort(pairs[0] * (atoms.numbers.max() + 1) + atoms.numbers[pairs[1]], kind="stable")
    return pairs[:, order], shifts.reshape(-1, 3)[order], distances[order]


def _search(search: vesin.NeighborList, atoms: Atoms, quantities: str) -> list[np.ndarray]:
    """The arrays belong to `search`, and end with it."""
    cell = complete_cell(atoms.cell.array * atoms.pbc[:, None]) if atoms.pbc.any() else np.eye(3)
    return search.compute(atoms.positions, cell, atoms.pbc.tolist(), quantities, copy=quantities != "PS")


class VerletList:
    """A list that reaches `skin` (Å) beyond the cutoff, and is kept until the atoms or the cell have moved that far."""

    def __init__(self, cutoff: float, skin: float = 0.0) -> None:
        if not 0 <= skin < np.inf:
            raise ValueError(f"skin is {skin}; it must be zero or a positive length in Å")
        self.cutoff, self.skin = cutoff, skin
        self._bonds: Bonds | None = None

    def bonds(self, atoms: Atoms, species: np.ndarray, elements: int) -> Bonds:
        approach = self._approach(atoms)
        if self._bonds is None or not approach <= self._reach:
            # A skin is wasted on a structure that has nothing to do with the last one.
            self._reach, self._bonds = self.skin * (approach < 2 * self.skin), None
            search = vesin.NeighborList(cutoff=self.cutoff + self._reach, full_list=False, n_threads=1)
            pairs, shifts = _search(search, atoms, "PS")
            pairs, shifts = pairs.reshape(-1, 2).view(np.intp), shifts.reshape(-1, 3)
            self._start = atoms.numbers.copy(), atoms.pbc.copy(), atoms.positions.copy(), atoms.cell.array.copy()
            self._bonds = sort_bonds(pairs, shifts, species, elements, half=True)
        return self._bonds

    def _approach(self, atoms: Atoms) -> float:
        """The most by which a pair that is now within the cutoff can have been further apart when the list was made."""
        if self._bonds is None:
            return np.inf
        numbers, pbc, positions, cell = self._start
        if not np.array_equal(numbers, atoms.numbers) or (pbc != atoms.pbc).any():
            return np.inf
        moved, stretch = atoms.positions, 0.0
        if pbc.any() and (cell != atoms.cell.array).any():
            back = np.eye(3) + np.linalg.pinv(atoms.cell.array[pbc]) @ (cell - atoms.cell.array)[pbc]
            moved, stretch = moved @ back, max(np.linalg.norm(back, 2) - 1, 0)
        steps = moved - positions
        return 2 * np.sqrt(np.einsum("ia,ia->i", steps, steps).max()) + stretch * self.cutoff


def check_geometry(atoms: Atoms) -> None:
    if not len(atoms):
        raise ValueError("the structure has no atoms")
    if not np.isfinite(atoms.positions).all():
        atom = np.isfinite(atoms.positions).all(1).argmin()
        raise ValueError(f"the position of atom {atom} is not finite (NaN or inf): {atoms.positions[atom].tolist()}")
    if not np.isfinite(atoms.cell.array).all():
        raise ValueError(f"the cell is not finite (NaN or inf): {atoms.cell.array.tolist()}")
    periodic = atoms.cell.array[atoms.pbc]
    if len(periodic) and np.linalg.svd(periodic, compute_uv=False).min() < OVERLAP:
        raise ValueError(
            f"the structure has pbc={atoms.pbc.tolist()}, but its periodic cell vectors {periodic.tolist()} are zero "
            "or linearly dependent; give it a cell, or set pbc to false"
        )
