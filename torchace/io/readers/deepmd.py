"""DeePMD's folders, with `set.*/NAME.npy` or with `NAME.raw`."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from pathlib import Path

import numpy as np
from ase import Atoms

from .common import File, structure
from .kinds import named
from .text import clean_lines

PER_ATOM = ("force", "force_mag", "spin", "aparam")
"""These tables are per atom, as is any whose name starts with `atom`."""

COMPONENTS = {"dipole": 3, "polarizability": 9}
"""With the prefix `atomic_` or `atom_`, these may be given for the atoms of some types only."""


def read(file: File) -> Iterator[Atoms]:
    """Yield the frames of one system, or of all systems below the folder."""
    systems = sorted(path.parent for path in file.path.rglob("type.raw"))
    if not systems:
        raise ValueError("it is a folder without the type.raw of DeePMD; give the files in it instead")
    for system in systems:
        names = "".join(clean_lines(path)).split() if (path := system / "type_map.raw").exists() else file.elements
        types = np.array("".join(clean_lines(system / "type.raw")).split(), float)
        for part in sorted(system.glob("set.*")) or [system]:
            tables = dict(_on_all_atoms(name, table, types) for name, table in _tables(part).items())
            yield from _frames(tables, types, names, periodic=not (system / "nopbc").exists())


def _tables(folder: Path) -> dict[str, np.ndarray]:
    """Return the tables of a folder by name, each as (frames, numbers)."""
    tables = {path.stem: np.load(path) for path in sorted(folder.glob("*.npy"))}
    if not tables:
        for path in sorted(folder.glob("*.raw")):
            if not path.stem.startswith("type"):
                tables[path.stem] = np.loadtxt(clean_lines(path), ndmin=2)
    if "coord" not in tables:
        raise ValueError(f"{folder} has no coord.npy or coord.raw")
    frames = len(tables["coord"])
    for name, table in tables.items():
        if (count := len(np.atleast_1d(table))) != frames:
            raise ValueError(f"{folder} has {frames} frames of coord, but {count} of {name}")
    return {name: table.astype(float).reshape(frames, -1) for name, table in tables.items()}


def _on_all_atoms(name: str, table: np.ndarray, types: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the name and the table of a tensor of selected types, with NaN for the other atoms.

    The file either leaves those atoms out, or has zeros for them. Any other table is returned as it is.
    """
    prefix, _, tensor = name.rpartition("_")
    components = COMPONENTS.get(tensor)
    if components is None or prefix not in ("", "atom", "atomic") or (not prefix and table.shape[1] <= components):
        return name, table
    kinds = np.unique(types)
    padded = np.full((len(table), len(types), components), np.nan)
    if table.shape[1] == components * len(types):
        rows = table.reshape(padded.shape)
        selected = np.isin(types, [kind for kind in kinds if rows[:, types == kind].any()])
        padded[:, selected] = rows[:, selected]
    else:
        choices = (choice for size in range(1, len(kinds)) for choice in combinations(kinds, size))
        fitting = (c for c in islice(choices, 10_000) if components * np.isin(types, c).sum() == table.shape[1])
        if len(found := list(islice(fitting, 2))) != 1:
            raise ValueError(
                f"{name} has {table.shape[1] / components:g} tensors, which fits {'several' if found else 'no'} "
                "choices of sel_type; write it for all atoms, with zeros for the other types"
            )
        padded[:, np.isin(types, found[0])] = table.reshape(len(table), -1, components)
    return f"{prefix or 'atomic'}_{tensor}", padded.reshape(len(table), -1)


def _frames(
    tables: dict[str, np.ndarray], types: np.ndarray, elements: Sequence[str], periodic: bool
) -> Iterator[Atoms]:
    for frame in range(len(tables["coord"])):
        if periodic and "box" not in tables:
            raise ValueError("it has neither a box nor the file nopbc")
        values = {name: table[frame] for name, table in tables.items()}
        own = values.pop("real_atom_types", types)
        cell = values.pop("box", np.zeros(9)).reshape(3, 3)
        real = own >= 0  # Mixed systems are padded with atoms of type -1.
        atoms = structure(named(own[real], elements), values.pop("coord").reshape(len(own), 3)[real], cell, periodic)
        for name, value in values.items():
            if (name in PER_ATOM or name.startswith("atom")) and not len(value) % len(own):
                rows = value.reshape(len(own), -1)[real]
                atoms.arrays["initial_magmoms" if name == "spin" else name] = rows if rows.shape[1] > 1 else rows[:, 0]
            else:
                atoms.info[name] = value if len(value) > 1 else value.item()
        yield atoms
