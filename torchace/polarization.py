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
            before, now = last.cell.array[atoms.pbc], atoms.cell.array[atoms.pbc]
            strained = last.positions + last.positions @ np.linalg.pinv(before) @ (now - before)
            atoms.positions = nearest_branch(atoms.positions, strained, atoms)
        last = atoms
        yield atoms
