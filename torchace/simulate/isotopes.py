"""Other masses than those of the natural elements."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ..io.readers.common import ISOTOPES


def with_masses(atoms: Atoms, changes: Sequence[str]) -> Atoms:
    """Return a copy of the atoms with other masses, or the atoms themselves if there are no changes.

    Each change is like `O=17.999`, `H=D` or `3=T`: an element or an atom's index, and its mass in amu.
    """
    if not changes:
        return atoms
    masses = atoms.get_masses()
    for change in changes:
        who, _, what = change.partition("=")
        chosen = np.arange(len(atoms)) == int(who) if who.isdecimal() else atoms.symbols == who
        if not chosen.any():
            raise ValueError(
                f"`masses` {change}: {who!r} is no element of {atoms.symbols.formula}, nor an atom's index"
            )
        if what in ISOTOPES and (atoms.numbers[chosen] != 1).any():
            raise ValueError(f"`masses` {change}: {what} is an isotope of hydrogen only")
        masses[chosen] = ISOTOPES.get(what) or _mass(what, change)
    changed = atoms.copy()
    changed.set_masses(masses)
    if atoms.has("momenta"):  # The temperature stays.
        changed.arrays["momenta"] *= np.sqrt(masses / atoms.get_masses())[:, None]
    return changed


def _mass(text: str, change: str) -> float:
    try:
        mass = float(text)
    except ValueError:
        mass = 0.0
    if not 0 < mass < np.inf:
        raise ValueError(f"`masses` {change}: expected a mass in amu, D or T after the '='")
    return mass
