"""Running models from ASE: the calculator, relaxing moments and charges, spin dynamics, and magnetic couplings."""

from typing import TYPE_CHECKING

from ..lazy import lazy_names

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

if TYPE_CHECKING:
    from .calculator import ACECalculator
    from .couplings import PairCoupling, onsite_anisotropy, pair_coupling
    from .relaxation import NoMinimumError, RelaxedCalculator, relax_charges, relax_moments
    from .spin_dynamics import SpinDynamics, SpinLatticeDynamics

__getattr__ = lazy_names(
    __name__,
    {
        "calculator": "ACECalculator",
        "couplings": "PairCoupling onsite_anisotropy pair_coupling",
        "relaxation": "NoMinimumError RelaxedCalculator relax_charges relax_moments",
        "spin_dynamics": "SpinDynamics SpinLatticeDynamics",
    },
)


def __dir__() -> list[str]:
    return __all__
