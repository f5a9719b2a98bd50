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
    from .correlation import density_of_states, trajectory_spectrum
    from .couplings import PairCoupling, onsite_anisotropy, pair_coupling
    from .lammps import attach_to_lammps
    from .modes import Modes, harmonic_modes
    from .optics import dielectric_function, n_alpha, raman_cross_sections
    from .phonopy_files import write_phonopy
    from .polar import PolarModes, polar_modes
    from .relaxation import NoMinimumError, RelaxedCalculator, relax_charges, relax_moments
    from .spectra import Spectrum
    from .spin_dynamics import SpinDynamics, SpinLatticeDynamics

__getattr__ = lazy_names(
    __name__,
    {
        "calculator": "ACECalculator StaticPolarizability",
        "spectra": "Spectrum",
        "modes": "Modes harmonic_modes",
        "correlation": "density_of_states trajectory_spectrum",
        "optics": "dielectric_function n_alpha raman_cross_sections",
        "lammps": "attach_to_lammps",
        "polar": "PolarModes polar_modes",
        "phonopy_files": "write_phonopy",
        "couplings": "PairCoupling onsite_anisotropy pair_coupling",
        "relaxation": "NoMinimumError RelaxedCalculator relax_charges relax_moments",
        "spin_dynamics": "SpinDynamics SpinLatticeDynamics",
    },
)


def __dir__() -> list[str]:
    return __all__
