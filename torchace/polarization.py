"""The one rule by which the dipole of a periodic structure changes from frame to frame.

Where a model has ions, its dipole holds the term Σ_i q_i r_i. That depends on the periodic image at which each ion is
counted, which no measurement does. What can be measured is the current through the cell, so:

1. The two dipoles are compared with the ions at the same images.
2. An ion that is only carried along by a deformation of the cell makes no current.
3. In a crystal or a liquid of ions, no part of the dipole can be told from that of the ions, so the whole of it is
   carried along. This is the proper piezoelectric response (Vanderbilt, J. Phys. Chem. Solids 61, 147).

Spectra take their steps from `dipole_change`. Predictions and dynamics follow a `Branch`, and an applied field acts on
the same `Anchor` as both.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from torch import Tensor

from .kernels.backend import array
from .kernels.flows import Fragments
from .neighbours import lattice_vectors
from .steps import Step, have_same_atoms, in_cells, nearest_branch, step_between

VACUUM_PERMITTIVITY = 1 / (4 * np.pi * units.Hartree * units.Bohr)
"""The constant ε₀, in e/(V·Å)."""

LONGEST_MOVE, LARGEST_STRAIN = 0.25, 0.1
"""Frames are unrelated if an atom moves by more than this share of the cell, or if the cell is strained further."""


class PointCharges(NamedTuple):
    """Charges that a model's dipole counts at the atoms' positions, once it has put each molecule together."""

    charges: Tensor  # (atoms,): e
    fragments: Fragments
    vary: bool = False  # whether the charges depend on the geometry

    def positions(self, atoms: Atoms) -> np.ndarray:
        """Return the positions (atoms, 3) at which the dipole counts them."""
        return atoms.positions + (self.fragments.cells * ~self.fragments.endless[:, None]) @ atoms.cell.array


class Dipole(NamedTuple):
    """A structure's dipole as a calculator gives it, with what is known of its ions."""

    atoms: Atoms
    value: np.ndarray  # (3,): e·Å
    ions: Sequence[PointCharges] | None  # None if it is not known how the dipole is made, as for another code


class Anchor(NamedTuple):
    """A dipole with its ions moved to images that do not depend on how the structure was described."""

    shifts: list[np.ndarray]  # for each set of point charges, (atoms, 3): what is taken off their positions
    value: np.ndarray  # (3,): the dipole after that
    carried: np.ndarray  # (3,): the part of it that a deformation of the cell carries along without a current


def anchor_of(dipole: Dipole, later: Dipole | None = None) -> Anchor:
    """Return the anchor of a dipole. A molecule that is part of an endless fragment `later` counts as one already."""
    if dipole.ions is None:
        return Anchor([], dipole.value, dipole.value)
    shifts, value, carried, is_ionic_matter = [], dipole.value, np.zeros(3), False
    for ions, then in zip(dipole.ions, (later or dipole).ions or (), strict=True):
        charges, positions = array(ions.charges), ions.positions(dipole.atoms)
        endless = ions.fragments.endless | then.fragments.endless
        centres = np.where(endless[:, None], positions, _centres(positions, ions.fragments.first))
        cells = in_cells(centres, dipole.atoms)
        cells[~endless] -= _gathered(cells[~endless])
        shifts.append(cells @ lattice_vectors(dipole.atoms))
        value = value - charges @ shifts[-1]
        carried += charges @ (centres - shifts[-1])
        is_ionic_matter |= bool(charges[ions.fragments.endless].any())
    return Anchor(shifts, value, value if is_ionic_matter else carried)


def has_scattered_molecules(ions: PointCharges, atoms: Atoms) -> bool:
    """Tell whether the molecules are at other images than those at which they lie closest together."""
    shifts = anchor_of(Dipole(atoms, np.zeros(3), [ions])).shifts[0][~ions.fragments.endless]
    return bool(len(shifts)) and not np.allclose(shifts, shifts[0], atol=1e-3)


def _centres(positions: np.ndarray, fragment: np.ndarray) -> np.ndarray:
    """Return the mean position (atoms, 3) of each atom's fragment."""
    sums = np.zeros_like(positions)
    np.add.at(sums, fragment, positions)
    return sums[fragment] / np.bincount(fragment)[fragment, None]


def _gathered(cells: np.ndarray) -> np.ndarray:
    """Return the images of points (points, periodic axes) that lie closest together, about their mean.

    Charge that passes between separate molecules then takes the short way, as it does without a cell.
    """
    if not len(cells):
        return cells
    ordered = np.sort(cells % 1, axis=0)
    gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    widest = gaps.argmax(0)[None]
    gathered = (cells - np.take_along_axis(ordered + gaps / 2, widest, axis=0)) % 1
    return gathered - gathered.mean(0)


def _at_same_images(before: Dipole, after: Dipole, step: Step) -> tuple[Anchor, np.ndarray]:
    """Return the anchor of the first dipole, and the second with its ions where the step takes the anchored ones."""
    anchor = anchor_of(before, after)
    if before.ions is None or after.ions is None:  # Any jump is then taken for whole charges that cross the cell.
        return anchor, nearest_branch(after.value, anchor.value @ step.deformation, after.atoms)
    value = after.value
    for first, second, shifts in zip(before.ions, after.ions, anchor.shifts, strict=True):
        positions = step.applied_to(first.positions(before.atoms) - shifts)
        value = value + array(second.charges) @ (positions - second.positions(after.atoms))
    return anchor, value


def dipole_change(before: Dipole, after: Dipole, step: Step) -> np.ndarray:
    """Return the change (3,) of a dipole in one step that is due to a current, in e·Å."""
    anchor, value = _at_same_images(before, after, step)
    return value - anchor.value - anchor.carried @ (step.deformation - np.eye(3))


class Branch:
    """One branch of a dipole, followed from frame to frame so that it does not jump when an ion crosses the cell.

    A structure that has nothing to do with the last one starts anew, with the dipole that it is given.

    Args:
        offset: What to add to the first dipole, in e·Å. It is the `offset` of an earlier run that is to go on.

    Attributes:
        offset: What was added to the last dipole.
    """

    def __init__(self, offset: Sequence[float] = (0.0, 0.0, 0.0)) -> None:
        self.offset = np.array(offset, float)
        self._last: Dipole | None = None

    def follow(self, dipole: Dipole) -> np.ndarray:
        """Return the next frame's dipole on this branch."""
        last, self._last = self._last, dipole._replace(atoms=dipole.atoms.copy())
        if last is not None:
            self.offset = self._next_offset(last, dipole)
        return dipole.value + self.offset

    def _next_offset(self, last: Dipole, dipole: Dipole) -> np.ndarray:
        if not dipole.ions or not dipole.atoms.pbc.any() or not have_same_atoms(last.atoms, dipole.atoms):
            return np.zeros(3)
        step = step_between(last.atoms, dipole.atoms)
        # All branches of whole charges are the same dipole, so they are followed however far the atoms move.
        are_whole = not any((ions.charges % 1).any() for ions in (*(last.ions or ()), *dipole.ions))
        if not are_whole and not _is_short(step, dipole.atoms):
            return np.zeros(3)
        anchor, value = _at_same_images(last, dipole, step)
        return value + (last.value + self.offset - anchor.value) @ step.deformation - dipole.value


def _is_short(step: Step, atoms: Atoms) -> bool:
    strain = np.abs(step.deformation - np.eye(3)).max()
    return bool(strain < LARGEST_STRAIN and np.abs(in_cells(step.moves, atoms)).max() < LONGEST_MOVE)
