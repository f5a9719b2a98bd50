"""Running models from ASE: the calculator, relaxing moments and charges, spin dynamics, and magnetic couplings."""

from .calculator import ACECalculator
from .couplings import PairCoupling, onsite_anisotropy, pair_coupling
from .relaxation import NoMinimumError, RelaxedCalculator, relax_charges, relax_moments
from .spin_dynamics import SpinDynamics, SpinLatticeDynamics

__all__ = [
    "ACECalculator",
    "NoMinimumError",
    "PairCoupling",
    "RelaxedCalculator",
    "SpinDynamics",
    "SpinLatticeDynamics",
    "onsite_anisotropy",
    "pair_coupling",
    "relax_charges",
    "relax_moments",
]
