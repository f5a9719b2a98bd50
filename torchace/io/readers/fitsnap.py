"""FitSNAP's JSON."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms

from ...units import conversion_factor
from .common import File, structure, with_labels

SPELLINGS = {"electronvolt": "eV", "per": "/", "kB": "kbar"}
STYLES = {
    "Energy": ("electronvolt", "eV"),
    "Forces": ("electronvoltperangstrom", "eV/Å"),
    "Stress": ("bar", "eV/Å³"),
    "Positions": ("angstrom", "Å"),
    "Lattice": ("angstrom", "Å"),
}
"""The unit of each entry if the file states none, and ASE's."""


def read(file: File) -> Iterator[Atoms]:
    """Yield each entry of the data set, converted from the units that it states."""
    dataset = json.loads("".join(line for line in file.lines() if not line.lstrip().startswith("#")))["Dataset"]
    factors = {name: _factor(dataset.get(f"{name}Style", usual), unit) for name, (usual, unit) in STYLES.items()}
    for entry in dataset["Data"]:
        values: dict[str, Any] = {name: np.array(entry[name]) * factors[name] for name in STYLES if name in entry}
        atoms = structure(entry["AtomTypes"], values["Positions"], values.get("Lattice"))
        if "Spins" in entry:  # A length, and a direction.
            spins = np.array(entry["Spins"], float)
            norms = np.linalg.norm(spins[:, 1:], axis=1, keepdims=True)
            atoms.set_initial_magnetic_moments(spins[:, :1] * spins[:, 1:] / np.where(norms > 0, norms, 1))
        yield with_labels(
            atoms,
            "FitSNAP",
            energy=float(values["Energy"]) if "Energy" in values else None,
            forces=values.get("Forces"),
            stress=-values["Stress"] if "Stress" in values else None,  # It is a pressure.
            charges=np.ravel(entry["Charges"]) if "Charges" in entry else None,
        )


def _factor(style: str, unit: str) -> float:
    for word, short in SPELLINGS.items():
        style = style.replace(word, short)
    return conversion_factor(style, unit)
