"""Which density the dipole, the charges and the polarizability of a quantum chemical calculation are from.

Gaussian and ORCA report the energy of the highest level, but by default analyse the density of the SCF beneath it.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from .common import File

Level = Literal["SCF", "correlated", "excited"]
"""The level of theory of an energy or a density. The first two are of the ground state."""


class Observed(NamedTuple):
    """A label, with the level of the density that it is from."""

    value: Any
    level: Level


def matching_labels(file: File, energy: Level, observed: Mapping[str, Observed], remedy: str) -> dict[str, Any]:
    """Return the labels that are of the same state as the energy, and tell the user of any of another level.

    Args:
        file: The output.
        energy: The level of the energy.
        observed: The labels by name.
        remedy: What to set in the code to get the density of the energy's level.
    """
    kept = {name: each for name, each in observed.items() if (each.level == "excited") == (energy == "excited")}
    if others := [name for name in observed if name not in kept]:
        states = ("an excited state", "the ground state")[:: 1 if energy == "excited" else -1]
        file.note(
            f"its energy is of {states[0]}, so what is of {states[1]} is left out ({', '.join(others)}); to get it for "
            f"the energy's state, {remedy}"
        )
    if lower := [name for name, each in kept.items() if (each.level, energy) == ("SCF", "correlated")]:
        file.note(f"its energy is correlated, but some labels are of the SCF density ({', '.join(lower)}); {remedy}")
    return {name: each.value for name, each in kept.items()}
