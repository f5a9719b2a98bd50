"""The building blocks of the expansion, for use in any network. Irreps follow e3nn's order and signs."""

from .atomic_base import OneParticleBasis
from .contraction import SymmetricContraction
from .harmonics import SphericalHarmonics
from .module import set_backend
from .radial import BesselBasis, ChebyshevBasis, RadialBasis
from .readout import Readout

__all__ = [
    "BesselBasis",
    "ChebyshevBasis",
    "OneParticleBasis",
    "RadialBasis",
    "Readout",
    "SphericalHarmonics",
    "SymmetricContraction",
    "set_backend",
]
