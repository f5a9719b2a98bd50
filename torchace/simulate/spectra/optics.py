"""From the intensities of a cell or a molecule to what is measured. All are averages over orientations."""

import numpy as np
from ase import units
from scipy.signal import fftconvolve

from ...private_api.ase_internals import SI
from .spectrum import Spectrum, require_positive

__all__ = ["dielectric_function", "n_alpha", "raman_cross_sections"]

CM3_PER_A3, CM_PER_KM = 1e-24, 1e5

ZERO_POINT = SI.planck / (8 * np.pi**2 * SI.speed_of_light) * 1e5
"""This is h / (8π²c) in g·cm. Divided by a mode's wavenumber, it is that mode's mean square amplitude."""

ACTIVITY = 1e-32 / (1e3 * SI.atomic_mass_unit)
"""The unit of a Raman activity, Å⁴/amu, in cm⁴/g."""


def n_alpha(spectrum: Spectrum, volume: float) -> np.ndarray:
    """Return the refractive index times the Napierian absorption coefficient at each wavenumber, in cm⁻¹.

    Args:
        spectrum: The spectrum of a periodic cell.
        volume: The volume of that cell, in Å³.
    """
    if spectrum.infrared is None:
        raise ValueError("the spectrum has no infrared part")
    require_positive("volume", volume)
    return spectrum.infrared * CM_PER_KM / (SI.avogadro * volume * CM3_PER_A3)


def dielectric_function(spectrum: Spectrum, volume: float, epsilon_infinity: float) -> np.ndarray:
    """Return the complex ε(ν), where ε″ = nα / (2πν) and ε′ follows from Kramers and Kronig's relation:

        ε′(ν) = ε∞ + P∫ nα(x) / (x² - ν²) dx / π².

    It is NaN at ν = 0, and means little below the width of a line.

    Args:
        spectrum: The spectrum of a periodic cell.
        volume: The volume of that cell, in Å³.
        epsilon_infinity: The electrons' relative permittivity ε∞.
    """
    nu, absorption = spectrum.wavenumbers, n_alpha(spectrum, volume)
    # With nα continued as an even function, the integral is that of nα(x) / (x - ν) / (2ν) over all x. Maclaurin's
    # rule takes its principal value from the points at odd distances.
    even = np.concatenate([absorption[:0:-1], absorption])
    distances = np.arange(1 - len(even), len(even))
    kernel = np.divide(-2.0, distances, out=np.zeros(len(distances)), where=distances % 2 == 1)
    principal = fftconvolve(even, kernel, mode="same")[len(nu) - 1 :]
    inverse = np.divide(1.0, nu, out=np.full(len(nu), np.nan), where=nu > 0)
    return epsilon_infinity + (principal / np.pi + 1j * absorption) * inverse / (2 * np.pi)


def raman_cross_sections(spectrum: Spectrum, laser: float, temperature: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the cross sections of polarised (VV) and depolarised (VH) Stokes scattering, in cm²/sr per cm⁻¹:

        (2π)⁴ (ν₀ - ν)⁴ h / (8π²cν) / (1 - exp(-hcν/kT)) × S / 45,  with S = 45 a² + 4 γ², or 3 γ².

    That is Placzek's approximation. They are NaN at ν = 0.

    Args:
        spectrum: A spectrum that has Raman activities.
        laser: The laser's wavelength in vacuum, in nm.
        temperature: The sample's temperature, in K.
    """
    nu, _, isotropic, anisotropic = spectrum
    if isotropic is None or anisotropic is None:
        raise ValueError("Raman scattering needs a model of the polarizability")
    require_positive("laser's wavelength", laser)
    require_positive("temperature", temperature)
    nu = np.where(nu > 0, nu, np.nan)
    scattered = np.clip(1e7 / laser - nu, 0, None)
    occupation = -1 / np.expm1(-nu * units.invcm / (units.kB * temperature))
    factor = (2 * np.pi * scattered) ** 4 * ZERO_POINT / nu * occupation * ACTIVITY / 45
    return factor * (isotropic + 4 / 7 * anisotropic), factor * 3 / 7 * anisotropic
