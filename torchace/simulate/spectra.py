"""Infrared and Raman spectra, of one structure or of a trajectory. docs/spectra.md has the formulas."""

from array import array
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from scipy.fft import dct
from scipy.linalg import orth
from scipy.signal import fftconvolve

from ..polarization import VACUUM_PERMITTIVITY, nearest_branch, unwrapped
from .clock import evenly_spaced

__all__ = ["Modes", "Spectrum", "harmonic_modes", "trajectory_spectrum"]

WAVENUMBER = units._hbar * units.J * units.s / units.invcm
"""cm⁻¹, for an angular frequency of one in ASE's units."""

KM_PER_MOL = units._Nav * units._e**2 / (12 * units._eps0 * units._c**2 * units._amu) / 1e3
"""The integrated absorption of a mode with |dμ/dQ|² = 1 e²/amu."""

CUBIC_ANGSTROM = 1 / (4 * np.pi * VACUUM_PERMITTIVITY)
"""The polarizability volume, in Å³, of one e·Å²/V."""

NEARLY_LINEAR = 0.1
"""Å. If no atom of a molecule is further than this from an axis, turning about that may be a bend."""

SOFTEST_BEND = 30.0
"""cm⁻¹. A free rotation of a relaxed molecule lies below this."""


class Spectrum(NamedTuple):
    """Infrared and Raman intensities on a grid of wavenumbers, each of the shape (points,).

    They are per cm⁻¹, so that a band's area is its intensity. What the calculator cannot give is None.
    """

    wavenumbers: np.ndarray  # cm⁻¹
    infrared: np.ndarray | None  # km/mol
    raman_isotropic: np.ndarray | None  # Å⁴/amu: the part 45 a² of the activity
    raman_anisotropic: np.ndarray | None  # Å⁴/amu: the part 7 γ²


class Modes(NamedTuple):
    """The normal modes, with the intensity of each in the units of `Spectrum`."""

    wavenumbers: np.ndarray  # negative where the structure is unstable
    infrared: np.ndarray | None
    raman_isotropic: np.ndarray | None
    raman_anisotropic: np.ndarray | None
    displacements: np.ndarray  # (modes, atoms, 3): dr/dQ, in 1/√amu

    def broadened(self, width: float = 20.0) -> Spectrum:
        """With Gaussians of this full width at half maximum, in cm⁻¹."""
        _require_positive("width", width)
        grid = np.arange(0, self.wavenumbers.max(initial=0) + 300 + 3 * width, max(width / 10, 0.01))
        sigma = width / np.sqrt(8 * np.log(2))
        lines = np.exp(-(((grid[:, None] - self.wavenumbers) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
        intensities = self.infrared, self.raman_isotropic, self.raman_anisotropic
        curves = [None if areas is None else lines @ areas for areas in intensities]
        return Spectrum(grid, *curves)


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

    parts = _invariant_parts(slopes("born_effective_charges"), slopes("raman_tensors"))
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


def _invariant_parts(dipoles: np.ndarray | None, alpha: np.ndarray | None) -> Sequence[np.ndarray | None]:
    """For changes (count, 3) and (count, 3, 3): arrays (count, components) whose squares add up to the intensities."""
    infrared = None if dipoles is None else np.sqrt(KM_PER_MOL) * dipoles
    if alpha is None:
        return infrared, None, None
    mean = np.trace(alpha, axis1=1, axis2=2)[:, None] / 3
    traceless = alpha.reshape(-1, 9) - mean * np.eye(3).ravel()
    return infrared, np.sqrt(45) * CUBIC_ANGSTROM * mean, np.sqrt(7 * 1.5) * CUBIC_ANGSTROM * traceless


def trajectory_spectrum(
    frames: Iterable[Atoms],
    calculator: BaseCalculator,
    timestep: float,
    temperature: float | None = None,
    width: float = 20.0,
) -> Spectrum:
    """From the autocorrelation of dμ/dt and dα/dt, with the harmonic quantum correction.

    Args:
        frames: Equally spaced in time, which is checked if their `info` has a step or a time. They
            are taken one by one, and unwrapped.
        calculator: Of the dipole or else Born charges, of the polarizability, or of both.
        timestep: Between two frames, in ASE's unit, such as `0.5 * ase.units.fs`.
        temperature: K. By default it is taken from the frames' momenta.
        width: Of a sharp line at half its height, in cm⁻¹. The Hann window is as long as that needs, but at most half
            as long as the trajectory.
    """
    _require_positive("timestep", timestep)
    _require_positive("width", width)
    if temperature is not None:
        _require_positive("temperature", temperature)
    dipole_steps, alpha_steps, measured = _changes(frames, calculator, needs_momenta=temperature is None)
    if temperature is None:
        temperature = measured
    count = len(dipole_steps if dipole_steps is not None else alpha_steps)  # type: ignore[arg-type]
    lags = int(np.clip(2 * np.pi * WAVENUMBER / (width * timestep), 2, count // 2))
    window = np.cos(np.pi / 2 * np.arange(lags) / lags) ** 2 / (count - np.arange(lags))
    phases = np.linspace(0, np.pi, 5 * lags + 1)  # ω times the timestep
    # A difference between two frames underrates the rate of change by this sinc.
    sinc = np.sinc(phases / (2 * np.pi))
    scale = 1 / (np.pi * WAVENUMBER * timestep * sinc**2 * units.kB * temperature)

    def density(steps: np.ndarray) -> np.ndarray:
        correlation = sum(fftconvolve(x, x[::-1])[count - 1 :][:lags] for x in (steps - steps.mean(0)).T)
        return scale * dct(correlation * window, type=1, n=len(phases))

    curves = [None if part is None else density(part) for part in _invariant_parts(dipole_steps, alpha_steps)]
    return Spectrum(phases / timestep * WAVENUMBER, *curves)


def _changes(
    frames: Iterable[Atoms], calculator: BaseCalculator, needs_momenta: bool
) -> tuple[np.ndarray | None, np.ndarray | None, float]:
    """Of the dipole and the polarizability from each frame to the next, and the mean temperature."""
    offered = calculator.implemented_properties
    dipole_source = "dipole" if "dipole" in offered else "born_effective_charges"
    names = [name for name in (dipole_source, "polarizability") if name in offered]
    if not names:
        raise ValueError("a spectrum needs a model of the dipole, of Born charges or of the polarizability")
    steps = {name: array("d") for name in names}
    summed_kT = 0.0
    count = 0
    last: Any = None
    before: dict[str, np.ndarray] = {}
    for count, atoms in enumerate(unwrapped(evenly_spaced(frames)), start=1):
        if last is not None and not np.array_equal(atoms.numbers, last.numbers):
            raise ValueError(f"frame {count - 1} has other atoms than the one before it, so this is no trajectory")
        if needs_momenta and not atoms.has("momenta"):
            raise ValueError(f"frame {count - 1} has no momenta, so the temperature must be given")
        now = {name: calculator.get_property(name, atoms) for name in names}
        if last is not None:
            for name in names:
                if name == "born_effective_charges":
                    change = np.einsum("kab,kb->a", (now[name] + before[name]) / 2, atoms.positions - last.positions)
                elif name == "dipole":  # It jumps by whole quanta when ions meet across the cell's boundary.
                    change = nearest_branch(now[name], before[name], atoms) - before[name]
                else:
                    change = now[name] - before[name]
                steps[name].extend(change.ravel())
        if needs_momenta:
            summed_kT += _thermal_energy(atoms)
        last, before = atoms, now
    if count < 16:
        raise ValueError(f"{count} frames are too few for a spectrum, which takes thousands")
    if needs_momenta and not summed_kT:
        raise ValueError("the frames' momenta are all zero, so the temperature must be given")
    dipole = np.array(steps[dipole_source]).reshape(-1, 3) if dipole_source in steps else None
    alpha = np.array(steps["polarizability"]).reshape(-1, 3, 3) if "polarizability" in steps else None
    return dipole, alpha, summed_kT / count / units.kB


def _thermal_energy(atoms: Atoms) -> float:
    """kT, from the motion that is neither a translation nor a free rotation."""
    energy = atoms.get_kinetic_energy()
    freedom = atoms.get_number_of_degrees_of_freedom()
    if not atoms.constraints:
        energy -= np.sum(atoms.get_momenta().sum(0) ** 2) / (2 * atoms.get_masses().sum())
        freedom -= 3
    if not atoms.constraints and not atoms.pbc.any():
        moments, axes = atoms.get_moments_of_inertia(vectors=True)
        turning = moments > 1e-6 * moments.max()
        energy -= np.sum((axes @ atoms.get_angular_momentum())[turning] ** 2 / (2 * moments[turning]))
        freedom -= turning.sum()
    return 2 * energy / max(freedom, 1)


def _require_positive(name: str, value: float) -> None:
    if not 0 < value < np.inf:
        raise ValueError(f"the {name} is {value}; it must be positive")
