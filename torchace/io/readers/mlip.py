"""MLIP's .cfg."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms

from .common import File, structure, with_labels
from .kinds import named
from .text import blocks

VIRIAL_SIGNS = {"plusstress": 1, "virial": 1, "stress": -1}
"""Each of these sections holds the virial, in eV, times this sign."""


def read(file: File) -> Iterator[Atoms]:
    """Yield each configuration. Its integer types are named by the user's elements."""
    for block in blocks(file.lines(), "BEGIN_CFG", "END_CFG"):
        sections: dict[str, tuple[list[str], list[list[str]]]] = {}
        features = {}
        for first, *words in map(str.split, block[:-1]):
            if first == "Feature":
                features[words[0]] = " ".join(words[1:])
            elif first[0].isalpha() and first.lower() != "nan":
                rows: list[list[str]] = []
                sections[first.rstrip(":").lower()] = words, rows
            else:
                rows.append([first, *words])
        tables = {name: (head, np.array(rows, float)) for name, (head, rows) in sections.items()}
        yield _atoms(tables, file.elements, features)


def _atoms(sections: dict[str, tuple[list[str], np.ndarray]], elements: Sequence[str], info: dict) -> Atoms:
    names, table = sections["atomdata"]
    if table.shape != (size := int(sections["size"][1].item()), len(names)):
        raise ValueError(f"expected {size} atoms of {len(names)} columns, but found {table.shape}")

    def vectors(prefix: str) -> np.ndarray | None:
        columns = [prefix + axis for axis in "xyz"]
        if columns[0] not in names:
            return None
        return np.column_stack([table[:, names.index(name)] if name in names else np.zeros(size) for name in columns])

    periodic = sections["supercell"][1].reshape(-1, 3) if "supercell" in sections else np.empty((0, 3))
    cell = np.pad(periodic, [(0, 3 - len(periodic)), (0, 0)])
    positions = vectors("cartes_")
    if positions is None:
        positions = vectors("direct_") @ cell
    atoms = structure(named(table[:, names.index("type")], elements), positions, cell, np.arange(3) < len(periodic))
    atoms.info = info
    if (moments := vectors("magmom_")) is not None:
        along = np.s_[:] if moments[:, 1:].any() else 0  # MLIP keeps collinear moments along x.
        atoms.set_initial_magnetic_moments(moments[:, along])
        if (gradient := vectors("en_der_m")) is not None:
            atoms.arrays["magnetic_forces"] = -gradient[:, along]
    for name in VIRIAL_SIGNS.keys() & sections.keys():
        order, values = sections[name]
        components = dict(zip(order, VIRIAL_SIGNS[name] * values.ravel(), strict=True))
        atoms.info["virial"] = np.array([[components["".join(sorted(a + b))] for b in "xyz"] for a in "xyz"])
    energy = sections["energy"][1].item() if "energy" in sections else None
    return with_labels(atoms, None, energy=energy, forces=vectors("f"))
