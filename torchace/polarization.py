"""The dipole of a periodic structure, which is defined only modulo e times a cell vector."""

from collections.abc import Iterable, Iterator

import numpy as np
from ase import Atoms, units

VACUUM_PERMITTIVITY = 1 / (4 * np.pi * units.Hartree * units.Bohr)
"""e/(V·Å)."""


def in_cells(vectors: np.ndarray, atoms: Atoms) -> np.ndarray:
    """(..., 3) -> (..., periodic axes): their components along the periodic cell vectors."""
    return vectors @ np.linalg.pinv(atoms.cell.array[atoms.pbc])


def nearest_branch(vectors: np.ndarray, reference: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Dipoles or positions, moved by whole cell vectors such that they lie closest to the reference."""
    return vectors - np.round(in_cells(vectors - reference, atoms)) @ atoms.cell.array[atoms.pbc]


def unwrapped(frames: Iterable[Atoms]) -> Iterator[Atoms]:
    """Copies in which no atom jumps across the cell from one frame to the next. Other atoms start a new trajectory."""
    last = None
    for atoms in frames:
        atoms = atoms.copy()
        if last is not None and np.array_equal(last.numbers, atoms.numbers) and (last.pbc == atoms.pbc).all():
            strain = (atoms.cell.array - last.cell.array)[atoms.pbc]
            atoms.positions = nearest_branch(
                atoms.positions, last.positions + in_cells(last.positions, last) @ strain, atoms
            )
        yield (last := atoms)
