"""The magres files of CASTEP and GIPAW. ASE's reader fails where only some atoms have a tensor."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms

from .common import File, structure
from .text import numbers_in

UNITS = {"lattice": "Angstrom", "atom": "Angstrom", "ms": "ppm", "efg": "au"}
"""The only ones that the format allows."""


def read(file: File) -> Iterator[Atoms]:
    """The tensors of single atoms, such as `ms` and `efg`. An atom without one has NaN."""
    cell, is_whole = None, False
    sites: dict[str, tuple[str, np.ndarray]] = {}
    tensors: dict[str, dict[str, np.ndarray]] = {}
    for line in file.lines():
        tag, *words = line.partition("#")[0].split() or [""]
        # A label and its index, which touch each other from 100 on.
        if tag == "atom":
            sites["".join(words[1:-3])] = words[0], numbers_in(" ".join(words), -3, 3)
        elif tag == "ms" or tag.startswith("efg"):
            tensors.setdefault(tag, {})["".join(words[:-9])] = numbers_in(" ".join(words), -9, 9)
        elif tag == "lattice":
            cell = numbers_in(line, 1, 9).reshape(3, 3)
        elif tag == "units" and UNITS.get(words[0], words[1]) != words[1]:
            raise ValueError(f"its {words[0]} is in {words[1]}, and not in {UNITS[words[0]]}")
        elif tag.startswith("isc"):
            file.note("left out the J couplings, which belong to pairs of atoms")
        elif tag in ("[/magres]", "</magres>"):
            is_whole = True
    if not is_whole or not sites:
        raise ValueError("it lacks its atoms, or the end of its [magres] block")

    atoms = structure([symbol for symbol, _ in sites.values()], [position for _, position in sites.values()], cell)
    for name, by_site in tensors.items():
        if unknown := by_site.keys() - sites.keys():
            raise ValueError(f"it has {name} for {min(unknown)!r}, which is none of its atoms")
        atoms.arrays[name] = np.array([by_site.get(site, np.full(9, np.nan)) for site in sites]).reshape(-1, 3, 3)
    yield atoms
