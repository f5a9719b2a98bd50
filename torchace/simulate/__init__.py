"""Running models from ASE: the calculator, relaxing moments and charges, spin dynamics, and magnetic couplings."""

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
    "harmonic_modes",
    "onsite_anisotropy",
    "pair_coupling",
    "polar_modes",
    "relax_charges",
    "relax_moments",
    "trajectory_spectrum",
    "write_phonopy",
]

if TYPE_CHECKING:
    from .calculator import ACECalculator, StaticPolarizability
    from .couplings import PairCoupling, onsite_anisotropy, pair_coupling
    from .lammps import attach_to_lammps
    from .phonopy_files import write_phonopy
    from .polar import PolarModes, polar_modes
    from .relaxation import NoMinimumError, RelaxedCalculator, relax_charges, relax_moments
    from .spectra import Modes, Spectrum, harmonic_modes, trajectory_spectrum
    from .spin_dynamics import SpinDynamics, SpinLatticeDynamics

__getattr__ = lazy_names(
    __name__,
    {
        "calculator": "ACECalculator StaticPolarizability",
        "spectra": "Modes Spectrum harmonic_modes trajectory_spectrum",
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
