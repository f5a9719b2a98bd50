"""The dipole of a periodic structure, which is defined only modulo e times a cell vector."""

from collections.abc import Iterable, Iterator

import numpy as np
from ase import Atoms, units

from .neighbours import lattice_vectors

VACUUM_PERMITTIVITY = 1 / (4 * np.pi * units.Hartree * units.Bohr)
"""e/(V·Å)."""


def in_cells(vectors: np.ndarray, atoms: Atoms) -> np.ndarray:
    """(..., 3) -> (..., periodic axes): their components along the `lattice_vectors`."""
    return vectors @ np.linalg.pinv(lattice_vectors(atoms))


def nearest_branch(vectors: np.ndarray, reference: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Dipoles or positions, moved by whole cell vectors such that they lie closest to the reference."""
    return vectors - np.round(in_cells(vectors - reference, atoms)) @ lattice_vectors(atoms)


def unwrapped(frames: Iterable[Atoms]) -> Iterator[Atoms]:
    """Copies in which no atom jumps across the cell from one frame to the next. Other atoms start a new trajectory."""
    last = None
    for atoms in frames:
        atoms = atoms.copy()
        if last is not None and np.array_equal(last.numbers, atoms.numbers) and (last.pbc == atoms.pbc).all():
            atoms.positions = nearest_branch(atoms.positions, _strained(last, atoms), atoms)
        last = atoms
        yield atoms


def unstrained_moves(last: Atoms, atoms: Atoms) -> np.ndarray:
    """(atoms, 3): from one unwrapped frame to the next, without what a change of the cell carries along."""
    return atoms.positions - _strained(last, atoms)


def _strained(last: Atoms, atoms: Atoms) -> np.ndarray:
    """The last positions, carried along with the cell."""
    before, now = last.cell.array[atoms.pbc], atoms.cell.array[atoms.pbc]
    return last.positions + last.positions @ np.linalg.pinv(before) @ (now - before)
