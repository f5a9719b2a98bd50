"""From what a file calls an atom (a symbol, an integer type, the name of a kind, or a mass) to its element."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_masses_common, atomic_numbers, chemical_symbols

from .common import ISOTOPES, File

MASSES = dict(zip(chemical_symbols[1:97], atomic_masses[1:97], strict=True)) | ISOTOPES
"""The mass in amu for each symbol, up to curium."""

SAME_MASS = 0.05
"""A file's mass tells an element if it is within this many amu of that element's."""

OTHER_ISOTOPE = 0.5
"""A file's mass is that of another isotope if it is more than this many amu from the element's."""


def is_symbol(name: str) -> bool:
    """Say whether a name, in any letter case, is a chemical symbol, D or T."""
    return name.capitalize() in atomic_numbers or name.capitalize() in ISOTOPES


def possible_symbols(name: str) -> list[str]:
    """Return the symbols that the name of a kind starts with, the longer one first."""
    letters = re.split("[^A-Za-z]", name)[0].capitalize()
    starts = dict.fromkeys([letters[:2], letters[:1]])
    return [start for start in starts if start in MASSES or (start == letters and is_symbol(start))]


def symbols_of_kinds(names: Sequence[str], file: File, masses: Iterable[float] | None = None) -> list[str]:
    """Return the symbol for each name of a kind, such as `O1`, `Fe_up` or `HW`.

    A name may start with two symbols, as `CA` does. Its mass then decides, or else the longer one is taken. A name with
    more letters than its symbol is a guess, of which the user is told unless the mass confirms it. So is one like `CA`,
    if not all names are symbols.
    """
    mass_of = {} if masses is None else dict(zip(names, masses, strict=True))
    has_kinds = not all(map(is_symbol, set(names)))
    symbols = {name: _symbol_of_kind(name, mass_of.get(name), file, has_kinds) for name in dict.fromkeys(names)}
    return [symbols[name] for name in names]


def _symbol_of_kind(name: str, mass: float | None, file: File, has_kinds: bool) -> str:
    if name in atomic_numbers:
        return name
    possible = possible_symbols(name)
    if mass is not None and (confirmed := [s for s in possible if abs(MASSES.get(s, 0) - mass) < OTHER_ISOTOPE]):
        return confirmed[0]
    if not possible:
        raise ValueError(f"{str(name)!r} is no chemical symbol, and does not start with one")
    if name[len(possible[0]) :][:1].isalpha() or (has_kinds and len(possible) > 1 and name[1].isupper()):
        file.note(f"its atoms named {name} are taken as {possible[0]}")
    return possible[0]


def symbol_of_mass(mass: float) -> str | None:
    """Return the one element, D or T that has this mass, if there is one."""
    close = [symbol for symbol, known in MASSES.items() if abs(known - mass) < SAME_MASS]
    return close[0] if len(close) == 1 else None


def named(types: np.ndarray, elements: Sequence[str], first: int = 0) -> list[str]:
    """Return the symbols of a file's integer types, which count from `first`."""
    if unknown := [symbol for symbol in elements if not is_symbol(symbol)]:
        raise ValueError(f"{unknown[0]!r} is no chemical symbol")
    if types.min() < first or types.max() >= first + len(elements):
        given = f", and only {' '.join(elements)} are named" if elements else ""
        raise ValueError(
            f"its atoms have the types {first} to {types.max():.0f}{given}; name them in order with --elements"
        )
    return [elements[int(index) - first].capitalize() for index in types]


def keep_isotopes(atoms: Atoms, masses: Any) -> None:
    """Give the atoms the masses that a code has printed, if any of them is of an isotope that the user chose.

    By default a code takes either the natural mixture or the most common isotope, so those two say nothing.
    """
    if np.shape(masses) != (len(atoms),) or not np.all(np.greater(masses, 0)):
        return
    defaults = np.array([atomic_masses[atoms.numbers], atomic_masses_common[atoms.numbers]])
    if (np.abs(defaults - masses) > OTHER_ISOTOPE).all(0).any():
        atoms.set_masses(masses)


def use_column_of_masses(atoms: Atoms) -> None:
    """Make a column `mass` or `masses`, in any letter case, the atoms' masses. ASE knows only its own spelling."""
    key = next((key for key in atoms.arrays if key.lower() in ("mass", "masses") and key != "masses"), None)
    if key is None or atoms.has("masses"):
        return
    masses = atoms.arrays[key]
    if masses.ndim != 1 or masses.dtype.kind not in "iuf" or not (masses > 0).all():
        raise ValueError(
            f"its column '{key}' must hold a positive mass in amu for each atom; if it does not, rename it"
        )
    atoms.set_masses(atoms.arrays.pop(key))
