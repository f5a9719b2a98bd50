"""What LAMMPS's dumps and data files share: its units, and the ways in which they tell the element of a type."""

from collections.abc import Sequence

import numpy as np
from ase import units

from .common import File
from .kinds import is_symbol, named, symbol_of_mass, symbols_of_kinds

UNITS = {"metal": (1.0, 1000.0), "real": (units.kcal / units.mol, 1.0)}
"""Each style's unit of energy, in eV, and of time, in fs. Both have lengths in Å."""


def checked_units(style: str) -> str:
    """Return the name of a style of units, if it is one that can be converted."""
    if style not in UNITS:
        raise ValueError(f"it is in {style} units; only {' and '.join(UNITS)} are supported")
    return style


def symbols_of(
    file: File, types: np.ndarray | None, names: Sequence[str] | None, masses: np.ndarray | None
) -> list[str]:
    """Return each atom's symbol, from the first of these that the file or the user gives.

    1. names that are chemical symbols,
    2. the user's elements, for the integer types,
    3. other names, such as `OW`,
    4. the masses.
    """
    has_elements = bool(file.elements) and types is not None
    if names is not None and (all(is_symbol(name) and name.istitle() for name in set(names)) or not has_elements):
        return symbols_of_kinds(names, file, masses)
    if masses is not None and not has_elements:
        found = {mass: symbol_of_mass(mass) for mass in np.unique(masses)}
        if unknown := [mass for mass, symbol in found.items() if symbol is None]:
            raise ValueError(
                f"the mass {unknown[0]:g} does not tell the element; name the types in order with --elements"
            )
        return [str(found[mass]) for mass in masses]
    if types is None:
        raise ValueError("it has neither types nor elements; dump type or element")
    symbols = named(types, file.elements, first=1)
    if masses is not None:
        _compare(file, symbols, masses)
    return symbols


def _compare(file: File, symbols: list[str], masses: np.ndarray) -> None:
    """Warn if the masses are those of the user's elements, but in another order."""
    given = {symbol.capitalize() for symbol in file.elements} - {"D", "T"}
    for symbol, mass in dict.fromkeys(zip(symbols, masses, strict=True)):
        if symbol in given and (other := symbol_of_mass(mass)) in given - {symbol}:
            file.note(f"its {symbol} atoms have the mass of {other}; check the order of --elements")
