"""VASP's ML_AB and ML_ABN, the training set of its force fields."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from .common import File, structure, with_labels
from .text import numbers_in, table
from .vasp import KBAR

Sections = dict[str, list[str]]
Counts = list[tuple[str, int]]

_TITLE = re.compile(r"\s*(The |Atom|Primitive|Total energy|Forces|Stress|XX|XY|CTIFOR|Charges|System name|Basis set)")


def read(file: File) -> Iterator[Atoms]:
    """Yield each configuration, with its energy, forces and stress."""
    parts = _parts(file)
    header = next(parts)
    order = " ".join(header.get("The atom types in the data file", [])).split()
    mended: dict[str, Counts] = {}
    count = 0
    for count, sections in enumerate(parts, start=1):  # noqa: B007
        cell, positions = (
            table(sections.get(title, [])) for title in ("Primitive lattice vectors", "Atomic positions")
        )
        counts = [(row.split()[0], int(row.split()[1])) for row in sections.get("Atom types and atom numbers", [])]
        if len(sections.get("Forces", [])) < len(positions) or "XY YZ ZX" not in sections:
            raise EOFError("a configuration lacks its forces or its stress")
        if sum(number for _, number in counts) != len(positions):
            key = f"{counts} {len(positions)}"
            if key not in mended:
                mended[key] = _likeliest_counts(counts, order, Atoms(positions=positions, cell=cell, pbc=True), file)
            counts = mended[key]
        atoms = structure([symbol for symbol, number in counts for _ in range(number)], positions, cell)
        energy = numbers_in(sections["Total energy"][0], count=1).item() if sections.get("Total energy") else None
        yield with_labels(atoms, "VASP", energy=energy, forces=table(sections["Forces"]), stress=_stress(sections))
    stated = header.get("The number of configurations")
    if stated and count < int(stated[0]):
        raise EOFError(f"it has {count} of its {int(stated[0])} configurations")


def _parts(file: File) -> Iterator[Sections]:
    """Yield the header, and then each configuration, as the lines under each title."""
    sections: Sections = {}
    rows: list[str] = []
    for line in file.lines():
        text = line.strip()
        if text.startswith("Configuration num"):
            yield sections
            sections, rows = {}, []
        elif _TITLE.match(line) and not (rows is sections.get("System name") and not rows):
            rows = sections[" ".join(text.partition("(")[0].split())] = []
        elif text.strip("*=-"):
            rows.append(text)
    yield sections


def _stress(sections: Sections) -> np.ndarray | None:
    """Return the stress in eV/Å³, or None for the blanks or zeros that converters write where there is none."""
    rows = sections.get("XX YY ZZ", []) + sections["XY YZ ZX"]
    if not rows:
        return None
    if len(rows) != 2:
        raise EOFError("a configuration has half of its stress")
    pressure = table(rows).ravel()
    return -KBAR * pressure[[0, 1, 2, 4, 5, 3]] if pressure.any() else None


def _likeliest_counts(counts: Counts, order: list[str], atoms: Atoms, file: File) -> Counts:
    """Return the likeliest counts for a table of elements that does not add up, as converters write them.

    One of its numbers is taken to be wrong, and its order is its own or the header's. The choice is the one under which
    the atoms of each element are most alike in the distances to their nearest neighbours.
    """
    stated = " ".join(f"{symbol}{number}" for symbol, number in counts)
    excess = sum(number for _, number in counts) - len(atoms)
    orders = [counts]
    if {symbol for symbol, _ in counts} <= set(order):
        orders.append(sorted(counts, key=lambda entry: order.index(entry[0])))
    candidates = [
        [(symbol, number - excess * (k == wrong)) for k, (symbol, number) in enumerate(ordered)]
        for ordered in orders
        for wrong in range(len(ordered))
        if ordered[wrong][1] > excess
    ]
    if not candidates:
        raise ValueError(f"it has {len(atoms)} positions for the atoms {stated}")
    nearest = np.sort(atoms.get_all_distances(mic=True), axis=1)[:, 1:9]

    def spread(candidate: Counts) -> float:
        groups = np.split(nearest, np.cumsum([number for _, number in candidate])[:-1])
        return sum(float(np.sum((group - group.mean(0)) ** 2)) for group in groups)

    best = min(candidates, key=spread)
    guess = " ".join(f"{symbol}{number}" for symbol, number in best)
    file.note(f"it has {len(atoms)} positions for {stated}; by their geometry they are taken as {guess}, so check that")
    return best
