"""What harmonic and anharmonic spectra share: their form and their units. docs/spectra.md has the formulas."""

from typing import NamedTuple

import numpy as np
from ase import units

from ...polarization import VACUUM_PERMITTIVITY
from ...private_api.ase_internals import SI

__all__ = ["Spectrum"]

WAVENUMBER = SI.hbar * units.J * units.s / units.invcm
"""The wavenumber in cm⁻¹ of an angular frequency of one in ASE's units."""

KM_PER_MOL = (SI.avogadro * SI.elementary_charge**2 / 1e3) / (
    12 * SI.vacuum_permittivity * SI.speed_of_light**2 * SI.atomic_mass_unit
)
"""The integrated absorption in km/mol of a mode with |dμ/dQ|² = 1 e²/amu."""

CUBIC_ANGSTROM = 1 / (4 * np.pi * VACUUM_PERMITTIVITY)
"""The polarizability volume, in Å³, of one e·Å²/V."""


class Spectrum(NamedTuple):
    """Infrared and Raman intensities on a grid of wavenumbers, each of the shape (points,).

    They are per cm⁻¹, so that a band's area is its intensity. What the calculator cannot give is None.

    Attributes:
        wavenumbers: The grid, in cm⁻¹.
        infrared: The absorption, in km/mol per cm⁻¹.
        raman_isotropic: The part 45 a² of the Raman activity, in Å⁴/amu per cm⁻¹.
        raman_anisotropic: The part 7 γ² of the Raman activity, in Å⁴/amu per cm⁻¹.
    """

    wavenumbers: np.ndarray
    infrared: np.ndarray | None
    raman_isotropic: np.ndarray | None
    raman_anisotropic: np.ndarray | None


def require_positive(name: str, value: float) -> None:
    """Raise a `ValueError` unless the argument of this name is a finite number above zero."""
    if not 0 < value < np.inf:
        raise ValueError(f"the {name} is {value}; it must be positive")
