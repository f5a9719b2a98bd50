"""The NumPy archives of sGDML, with MD17 and MD22, and of rMD17."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ...units import conversion_factor
from .common import File, structure, with_labels

LAYOUTS = {"rMD17": ("nuclear_charges", "coords", "energies", "forces"), "sGDML": ("z", "R", "E", "F")}
"""The keys of the atomic numbers, the positions, the energies and the forces."""


def read(file: File) -> Iterator[Atoms]:
    """Yield each structure of an archive, converted from the units that it states or that its layout implies."""
    with np.load(file.path, allow_pickle=False) as archive:
        code = next((code for code, keys in LAYOUTS.items() if set(keys[:2]) <= set(archive)), None)
        if code is None:
            expected = " or ".join(f"{', '.join(keys)} ({code})" for code, keys in LAYOUTS.items())
            raise ValueError(f"it has the keys {', '.join(archive)}; expected {expected}")
        numbers, positions, energies, forces = (archive.get(key) for key in LAYOUTS[code])
        if code == "sGDML" and "e_unit" not in archive and _text(archive, "type", "") == "d":
            file.note("it states no unit, and sGDML's kcal/mol is assumed; for another, add the key e_unit to it")
        is_known = code == "rMD17" or "e_unit" in archive or _text(archive, "type", "") == "d"
        length = conversion_factor(_text(archive, "r_unit", "Å"), "Å")
        energy = conversion_factor(_text(archive, "e_unit", "kcal/mol"), "eV") if is_known else 1.0
        cell = archive["lattice"].T * length if "lattice" in archive else None  # Its vectors are columns.
    if not is_known:
        file.note("it states no unit, so its numbers are taken as eV; or else set --properties.NAME.unit")
    for name, values in (("energies", energies), ("forces", forces)):
        if values is not None and len(values) != len(positions):
            raise ValueError(f"it has {len(positions)} structures, but {len(values)} {name}")

    for index in range(len(positions)):
        own = numbers[index] if numbers.ndim == 2 else numbers
        yield with_labels(
            structure([chemical_symbols[int(number)] for number in own], positions[index] * length, cell),
            code if is_known else None,
            energy=None if energies is None else energies[index].item() * energy,
            forces=None if forces is None else forces[index].astype(float) * energy / length,
        )


def _text(archive: Any, key: str, default: str) -> str:
    value = archive[key].item() if key in archive else default
    return value.decode() if isinstance(value, bytes) else str(value)
