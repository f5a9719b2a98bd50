"""The one list of the kinds of spectrum. Their order is that of the columns, the files and the panels."""

from .infrared import InfraredKind
from .kind import SpectrumKind
from .raman import RamanKind
from .states import StatesKind

KINDS: tuple[type[SpectrumKind], ...] = (InfraredKind, RamanKind, StatesKind)
