"""Text formats: extended XYZ and RuNNer, which ASE parses frame by frame, and MLIP's .cfg."""

import io
from collections.abc import Iterator, Sequence
from itertools import islice

import ase.io.extxyz
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from .text import blocks


def read_xyz(lines: Iterator[str]) -> Iterator[Atoms]:
    """ASE itself would stop at a blank line without a word, and would not say which frame is cut short."""
    line = next(lines, "")
    while line:
        if not line.strip("\x1a\0 \t\n"):
            line = next(lines, "")
            continue
        if not line.strip().isdigit():
            raise ValueError(f"expected the number of atoms, but found {line.strip()[:40]!r}")
        rest = list(islice(lines, int(line) + 1))
        if len(rest) <= int(line):
            raise ValueError(f"the file ends after {max(len(rest) - 1, 0)} of its {int(line)} atoms")
        widths = [len(row.split()) for row in rest[1:]]
        if "Properties" in rest[0] and len(set(widths)) > 1:
            atom = next(k for k, width in enumerate(widths) if width != widths[0])
            raise ValueError(f"atom {atom} has {widths[atom]} columns, and atom 0 has {widths[0]}")
        if _ends_within_a_number(rest[1:]):
            raise ValueError("the file ends in the middle of a number")
        while (following := next(lines, "")).lstrip().startswith("VEC"):  # ASE's other way to give the cell.
            rest.append(following)
        yield next(ase.io.extxyz.read_xyz(io.StringIO("".join([line, *rest])), 0))
        line = following


def _ends_within_a_number(rows: Sequence[str]) -> bool:
    """The last line has no end, and its last number has fewer decimals than all above it, which agree."""
    if len(rows) < 3 or rows[-1].endswith("\n"):
        return False
    *above, last = (len(row.split()[-1].partition(".")[2]) for row in rows)
    return len(set(above)) == 1 and last < above[0]


def read_runner(lines: Iterator[str]) -> Iterator[Atoms]:
    """ASE converts from bohr and hartree. The atoms' charges are labels as well as possible inputs."""
    for block in blocks(lines, "begin", "end"):
        atoms = ase.io.read(io.StringIO("".join(block)), format="runnerdata")
        if atoms.get_initial_charges().any() and atoms.calc is not None:
            atoms.calc.results["charges"] = atoms.get_initial_charges()
        yield atoms


def read_cfg(lines: Iterator[str], elements: Sequence[str]) -> Iterator[Atoms]:
    for block in blocks(lines, "BEGIN_CFG", "END_CFG"):
        sections: dict[str, tuple[list[str], list[list[str]]]] = {}
        features = {}
        for first, *words in map(str.split, block[:-1]):
            if first == "Feature":
                features[words[0]] = " ".join(words[1:])
            elif first[0].isalpha() and first.lower() != "nan":
                sections[first.rstrip(":").lower()] = words, (rows := [])
            else:
                rows.append([first, *words])
        yield _cfg_atoms(
            {name: (head, np.array(rows, float)) for name, (head, rows) in sections.items()}, elements, features
        )


def _cfg_atoms(sections: dict[str, tuple[list[str], np.ndarray]], elements: Sequence[str], info: dict) -> Atoms:
    names, table = sections["atomdata"]
    if table.shape != (size := int(sections["size"][1].item()), len(names)):
        raise ValueError(f"expected {size} atoms of {len(names)} columns, but found {table.shape}")

    def vectors(prefix: str) -> np.ndarray | None:
        columns = [prefix + axis for axis in "xyz"]
        if columns[0] not in names:
            return None
        return np.column_stack([table[:, names.index(name)] if name in names else np.zeros(size) for name in columns])

    periodic = sections["supercell"][1].reshape(-1, 3) if "supercell" in sections else np.empty((0, 3))
    cell, positions = np.pad(periodic, [(0, 3 - len(periodic)), (0, 0)]), vectors("cartes_")
    atoms = Atoms(
        named(table[:, names.index("type")], elements),
        vectors("direct_") @ cell if positions is None else positions,
        cell=cell,
        pbc=np.arange(3) < len(periodic),
        info=info,
    )
    if (moments := vectors("magmom_")) is not None:
        along = np.s_[:] if moments[:, 1:].any() else 0  # MLIP keeps collinear moments along x.
        atoms.set_initial_magnetic_moments(moments[:, along])
        if (gradient := vectors("en_der_m")) is not None:
            atoms.arrays["magnetic_forces"] = -gradient[:, along]
    for order, values in (sections[name] for name in ("plusstress", "stress") if name in sections):
        components = dict(zip(order, values.ravel(), strict=True))
        atoms.info["virial"] = np.array([[components["".join(sorted(a + b))] for b in "xyz"] for a in "xyz"])
    results = {"energy": sections["energy"][1].item() if "energy" in sections else None, "forces": vectors("f")}
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def named(types: np.ndarray, elements: Sequence[str]) -> list[str]:
    """The symbols of a file's integer types."""
    if types.min() < 0 or types.max() >= len(elements):
        given = f", and only {' '.join(elements)} are named" if elements else ""
        raise ValueError(f"its atoms have the types 0 to {types.max():.0f}{given}; name them in order with --elements")
    return [elements[int(index)].capitalize() for index in types]
