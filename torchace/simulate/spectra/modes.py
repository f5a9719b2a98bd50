"""The normal modes of one structure, with their infrared and Raman intensities."""

from itertools import product
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from scipy.linalg import orth

from .spectrum import WAVENUMBER, Spectrum, invariant_parts, require_positive

__all__ = ["Modes", "harmonic_modes"]

NEARLY_LINEAR = 0.1
"""Å. If no atom of a molecule is further than this from an axis, turning about that may be a bend."""

SOFTEST_BEND = 30.0
"""cm⁻¹. A free rotation of a relaxed molecule lies below this."""


class Modes(NamedTuple):
    """The normal modes, with the intensity of each in the units of `Spectrum`."""

    wavenumbers: np.ndarray  # negative where the structure is unstable
    infrared: np.ndarray | None
    raman_isotropic: np.ndarray | None
    raman_anisotropic: np.ndarray | None
    displacements: np.ndarray  # (modes, atoms, 3): dr/dQ, in 1/√amu

    def broadened(self, width: float = 20.0) -> Spectrum:
        """With Gaussians of this full width at half maximum, in cm⁻¹."""
        grid, lines = gaussian_lines(self.wavenumbers, width)
        intensities = self.infrared, self.raman_isotropic, self.raman_anisotropic
        curves = [None if areas is None else lines @ areas for areas in intensities]
        return Spectrum(grid, *curves)


def gaussian_lines(wavenumbers: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and on it (points, lines) a Gaussian of unit area at each wavenumber."""
    require_positive("width", width)
    grid = np.arange(0, wavenumbers.max(initial=0) + 300 + 3 * width, max(width / 10, 0.01))
    sigma = width / np.sqrt(8 * np.log(2))
    return grid, np.exp(-(((grid[:, None] - wavenumbers) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))


def harmonic_modes(atoms: Atoms, calculator: BaseCalculator) -> Modes:
    """At Γ, of a structure that has been relaxed. Translations, free rotations and constrained motions are left out."""
    offered = calculator.implemented_properties
    if "hessian" not in offered:
        raise ValueError("a harmonic spectrum needs a model of the energy")
    root_mass = np.repeat(np.sqrt(atoms.get_masses()), 3)
    hessian = calculator.get_property("hessian", atoms) / np.outer(root_mass, root_mass)
    internal = _internal_motions(atoms, hessian)
    if not internal.size:
        raise ValueError("the structure has no vibrations")
    squares, vectors = np.linalg.eigh(internal.T @ hessian @ internal)
    modes = (internal @ vectors / root_mass[:, None]).T.reshape(len(squares), len(atoms), 3)

    def slopes(name: str) -> np.ndarray | None:
        """The derivative along each mode, from the named derivative by the positions."""
        if name not in offered:
            return None
        return np.einsum("k...b,qkb->q...", calculator.get_property(name, atoms), modes)

    parts = invariant_parts(slopes("born_effective_charges"), slopes("raman_tensors"))
    intensities = (None if part is None else np.sum(part**2, axis=1) for part in parts)
    wavenumbers = np.sign(squares) * np.sqrt(np.abs(squares)) * WAVENUMBER
    return Modes._make([wavenumbers, *intensities, modes])


def _internal_motions(atoms: Atoms, hessian: np.ndarray) -> np.ndarray:
    """(3 atoms, modes): an orthonormal basis of mass-weighted displacements."""
    root_mass = np.repeat(np.sqrt(atoms.get_masses()), 3)[:, None]
    # The constraints act on a unit force along each coordinate, and on a zero force, which shows what they add.
    forces = np.vstack([np.eye(len(root_mass)), np.zeros(len(root_mass))])
    for force, constraint in product(forces, atoms.constraints):
        constraint.adjust_forces(atoms, force.reshape(-1, 3))
    allowed = orth((forces[:-1] - forces[-1]) * root_mass, rcond=1e-8)

    translations = [np.tile(axis, (len(atoms), 1)) for axis in np.eye(3)]
    motions = translations + _free_rotations(atoms, hessian)
    rigid = orth(np.reshape(motions, (len(motions), -1)).T * root_mass)
    # A rigid motion is free if it lies wholly among the allowed ones.
    directions, overlaps, _ = np.linalg.svd(allowed.T @ rigid)
    return allowed @ directions[:, np.sum(overlaps > 1 - 1e-8) :]


def _free_rotations(atoms: Atoms, hessian: np.ndarray) -> list[np.ndarray]:
    """Displacements (atoms, 3), about each principal axis of a molecule or about the periodic axis of a wire.

    A linear molecule that is not quite straight seems to turn about its own axis, but that is its second bend. The
    mass-weighted Hessian tells the two apart.
    """
    periodic = atoms.cell.array[atoms.pbc]
    arms = atoms.positions - atoms.get_center_of_mass()
    if len(periodic) > 1:
        return []
    axes = periodic / np.linalg.norm(periodic) if len(periodic) else atoms.get_moments_of_inertia(vectors=True)[1]
    rotations = []
    for axis in axes:
        motion = np.cross(axis, arms)
        furthest = np.linalg.norm(motion, axis=1).max()
        if furthest < 1e-6:
            continue
        weighted = (motion * np.sqrt(atoms.get_masses())[:, None]).ravel()
        wavenumber = WAVENUMBER * np.sqrt(abs(weighted @ hessian @ weighted) / (weighted @ weighted))
        if furthest > NEARLY_LINEAR or (furthest > NEARLY_LINEAR / 10 and wavenumber < SOFTEST_BEND):
            rotations.append(motion)
    return rotations
