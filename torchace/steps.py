"""How the cell and the atoms move from one frame to the next, whichever images and cell vectors describe them."""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from .neighbours import lattice_vectors


class Step(NamedTuple):
    """The change between two frames: an atom at r goes to r @ deformation + move, or to a periodic image of that."""

    deformation: np.ndarray  # (3, 3): it takes the lattice of the first frame to that of the second
    moves: np.ndarray  # (atoms, 3): what the atoms move beyond being carried along by the cell, Å

    def applied_to(self, positions: np.ndarray) -> np.ndarray:
        """Return where the atoms go from these positions (atoms, 3), which may be any of their images."""
        return positions @ self.deformation + self.moves


def in_cells(vectors: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Return the components (..., periodic axes) of vectors (..., 3) along the `lattice_vectors`."""
    return vectors @ np.linalg.pinv(lattice_vectors(atoms))


def nearest_branch(vectors: np.ndarray, reference: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Return dipoles or positions, moved by whole cell vectors such that they lie closest to the reference."""
    return vectors - np.round(in_cells(vectors - reference, atoms)) @ lattice_vectors(atoms)


def have_same_atoms(last: Atoms, atoms: Atoms) -> bool:
    """Tell whether two structures can be frames of one trajectory."""
    return np.array_equal(last.numbers, atoms.numbers) and np.array_equal(last.pbc, atoms.pbc)


def step_between(last: Atoms, atoms: Atoms) -> Step:
    """Return the shortest step between two frames of the same atoms.

    A program may describe one lattice by other vectors at any time, as LAMMPS does when it flips a tilted box. That is
    no deformation, and it shows in that the atoms do not follow it.
    """
    before, now = last.cell.array[last.pbc], atoms.cell.array[atoms.pbc]
    steps = [_step(last, atoms, before, now)]
    if not np.array_equal(before, now):
        before, now = lattice_vectors(last), lattice_vectors(atoms)
        combinations = np.round(before @ np.linalg.pinv(now))
        if round(abs(np.linalg.det(combinations))) == 1:
            steps.append(_step(last, atoms, before, combinations @ now))
    return min(steps, key=_size)


def _step(last: Atoms, atoms: Atoms, before: np.ndarray, now: np.ndarray) -> Step:
    """Return the step in which the lattice vectors `before` become those of `now`."""
    deformation = np.eye(3) + np.linalg.pinv(before) @ (now - before)
    return Step(deformation, nearest_branch(atoms.positions - last.positions @ deformation, np.zeros(3), atoms))


def _size(step: Step) -> float:
    """Return how far a step moves the atoms, and strains a bond of 1 Å, as a mean square in Å²."""
    return float(np.square(step.moves).sum(1).mean() + np.square(step.deformation - np.eye(3)).sum())
