"""Labels that a constraint has wiped out. ASE and many DFT codes write zero for the force on a fixed atom."""

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

from torchace import Property

PER_ATOM = (FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled)

ROUNDING = 1e-5
"""Along a fixed direction that is no axis, a file's zero is only exact to this share of the force."""


def without_constrained_zeros(label: np.ndarray, target: Property, atoms: Atoms) -> np.ndarray:
    """Return the label with NaN where a derivative by a position is zero along all fixed directions of its atom."""
    by_positions = target.by == "positions" or target.name == "born_effective_charges"
    if not by_positions or not any(isinstance(constraint, PER_ATOM) for constraint in atoms.constraints):
        return label
    fixed = _fixed_parts(atoms)
    if not target.is_pairwise:
        vectors = label.reshape(len(atoms), -1, 3)
        return np.where(_wiped(vectors, fixed)[:, None], np.nan, vectors).reshape(label.shape)

    blocks = label.reshape(len(atoms), -1, len(atoms), 3)
    missing = np.broadcast_to(_wiped(blocks.transpose(2, 0, 1, 3).reshape(len(atoms), -1, 3), fixed), blocks.shape)
    if target.form == "hessian":
        missing = missing | missing.transpose(2, 3, 0, 1)
    return np.where(missing, np.nan, blocks).reshape(label.shape)


def _fixed_parts(atoms: Atoms) -> np.ndarray:
    """Return matrices (atoms, 3, 3) such that force @ matrix is what the constraints take away."""
    parts = []
    for axis in np.eye(3):
        force = np.tile(axis, (len(atoms), 1))
        for constraint in atoms.constraints:
            if isinstance(constraint, PER_ATOM):
                constraint.adjust_forces(atoms, force)
        parts.append(axis - force)
    return np.stack(parts, axis=1).round(12)


def _wiped(vectors: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return a mask (atoms, 3) of the components that the constraints have changed in labels (atoms, any, 3)."""
    vectors = np.nan_to_num(vectors)
    oblique = (fixed * (1 - np.eye(3))).any((1, 2))
    tolerance = np.where(oblique, ROUNDING * np.abs(vectors).max((1, 2)) + 1e-7, 0.0)
    vanishes = np.abs(vectors @ fixed).max((1, 2)) <= tolerance
    return vanishes[:, None] & fixed.any(1)
