"""What harmonic and anharmonic spectra share: their form and their units. docs/spectra.md has the formulas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import units

from ...polarization import VACUUM_PERMITTIVITY

__all__ = ["Spectrum"]

WAVENUMBER = units._hbar * units.J * units.s / units.invcm
"""cm⁻¹, for an angular frequency of one in ASE's units."""

KM_PER_MOL = units._Nav * units._e**2 / (12 * units._eps0 * units._c**2 * units._amu) / 1e3
"""The integrated absorption of a mode with |dμ/dQ|² = 1 e²/amu."""

CUBIC_ANGSTROM = 1 / (4 * np.pi * VACUUM_PERMITTIVITY)
"""The polarizability volume, in Å³, of one e·Å²/V."""


class Spectrum(NamedTuple):
    """Infrared and Raman intensities on a grid of wavenumbers, each of the shape (points,).

    They are per cm⁻¹, so that a band's area is its intensity. What the calculator cannot give is None.
    """

    wavenumbers: np.ndarray  # cm⁻¹
    infrared: np.ndarray | None  # km/mol
    raman_isotropic: np.ndarray | None  # Å⁴/amu: the part 45 a² of the activity
    raman_anisotropic: np.ndarray | None  # Å⁴/amu: the part 7 γ²


def invariant_parts(dipoles: np.ndarray | None, alpha: np.ndarray | None) -> Sequence[np.ndarray | None]:
    """For changes (count, 3) and (count, 3, 3): arrays (count, components) whose squares add up to the intensities."""
    infrared = None if dipoles is None else np.sqrt(KM_PER_MOL) * dipoles
    if alpha is None:
        return infrared, None, None
    mean = np.trace(alpha, axis1=1, axis2=2)[:, None] / 3
    traceless = alpha.reshape(-1, 9) - mean * np.eye(3).ravel()
    return infrared, np.sqrt(45) * CUBIC_ANGSTROM * mean, np.sqrt(7 * 1.5) * CUBIC_ANGSTROM * traceless


def require_positive(name: str, value: float) -> None:
    if not 0 < value < np.inf:
        raise ValueError(f"the {name} is {value}; it must be positive")
