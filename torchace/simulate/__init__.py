"""Running models: the ASE calculator, LAMMPS, spectra, relaxing moments and charges, and spin dynamics."""

from typing import TYPE_CHECKING

from ..lazy import lazy_names

__all__ = [
    "ACECalculator",
    "Modes",
    "NoMinimumError",
    "PairCoupling",
    "PolarModes",
    "RelaxedCalculator",
    "Spectrum",
    "SpinDynamics",
    "SpinLatticeDynamics",
    "StaticPolarizability",
    "attach_to_lammps",
    "density_of_states",
    "dielectric_function",
    "harmonic_modes",
    "n_alpha",
    "onsite_anisotropy",
    "pair_coupling",
    "polar_modes",
    "raman_cross_sections",
    "relax_charges",
    "relax_moments",
    "trajectory_spectrum",
    "write_phonopy",
]

if TYPE_CHECKING:
    from .calculator import ACECalculator, StaticPolarizability
    from .engines.lammps import attach_to_lammps
    from .magnetism.couplings import PairCoupling, onsite_anisotropy, pair_coupling
    from .magnetism.relaxation import NoMinimumError, RelaxedCalculator, relax_charges, relax_moments
    from .magnetism.spin_dynamics import SpinDynamics, SpinLatticeDynamics
    from .spectra.correlation import density_of_states, trajectory_spectrum
    from .spectra.modes import Modes, harmonic_modes
    from .spectra.optics import dielectric_function, n_alpha, raman_cross_sections
    from .spectra.phonopy_files import write_phonopy
    from .spectra.polar import PolarModes, polar_modes
    from .spectra.spectrum import Spectrum

__getattr__ = lazy_names(
    __name__,
    {
        "calculator": "ACECalculator StaticPolarizability",
        "spectra.spectrum": "Spectrum",
        "spectra.modes": "Modes harmonic_modes",
        "spectra.correlation": "density_of_states trajectory_spectrum",
        "spectra.optics": "dielectric_function n_alpha raman_cross_sections",
        "engines.lammps": "attach_to_lammps",
        "spectra.polar": "PolarModes polar_modes",
        "spectra.phonopy_files": "write_phonopy",
        "magnetism.couplings": "PairCoupling onsite_anisotropy pair_coupling",
        "magnetism.relaxation": "NoMinimumError RelaxedCalculator relax_charges relax_moments",
        "magnetism.spin_dynamics": "SpinDynamics SpinLatticeDynamics",
    },
)


def __dir__() -> list[str]:
    return __all__
