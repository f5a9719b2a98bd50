"""Text formats: extended XYZ and RuNNer, which ASE parses frame by frame, and MLIP's .cfg."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import ase.io.extxyz
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_numbers

from .text import blocks

CONVERTED = "converted_from"
"""In `info`: the labels are in ASE's units by now, whatever the file's were."""

_SPELLING = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_KEYWORDS = re.compile(rf"(?<!\S)({'|'.join(_SPELLING)})(?=\s*=)", re.IGNORECASE)
_SIX_NUMBERS = re.compile(r"""(?<!\S)(stress|virial)(?=\s*=\s*["\[{]\s*(?:[-+.\deE]+[\s,]+){5}[-+.\deE]+\s*["\]}])""")
"""Under these two keys, ASE insists on nine."""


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
        if "properties" in rest[0].lower() and len(set(widths)) > 1:
            atom = next(k for k, width in enumerate(widths) if width != widths[0])
            raise ValueError(f"atom {atom} has {widths[atom]} columns, and atom 0 has {widths[0]}")
        if _ends_within_a_number(rest[1:]):
            raise ValueError("the file ends in the middle of a number")
        while (following := next(lines, "")).lstrip().startswith("VEC"):  # ASE's other way to give the cell.
            rest.append(following)
        comment = _KEYWORDS.sub(lambda found: _SPELLING[found[1].lower()], rest[0])
        yield _parsed(line, _SIX_NUMBERS.sub(r"\1_of_six", comment), rest[1:])
        line = following


def _parsed(count: str, comment: str, rows: Sequence[str]) -> Atoms:
    if rows and (columns := re.search(r"Properties\s*=\s*\W?([\w:.-]+)", comment)):
        expected = sum(int(width) for width in re.findall(r":[SRIL]:(\d+)", columns[1]))
        if len(rows[0].split()) < expected:
            raise ValueError(f"its atoms have {len(rows[0].split())} columns, and Properties names {expected}")
    atoms = next(ase.io.extxyz.read_xyz(io.StringIO("".join([count, comment, *rows])), 0))
    atoms.info = {key.removesuffix("_of_six"): value for key, value in atoms.info.items()}
    return atoms


def _ends_within_a_number(rows: Sequence[str]) -> bool:
    """The last line has no end, and its last number has fewer decimals than all above it, which agree."""
    if len(rows) < 3 or rows[-1].endswith("\n"):
        return False
    *above, last = (len(row.split()[-1].partition(".")[2]) for row in rows)
    return len(set(above)) == 1 and last < above[0]


def read_runner(lines: Iterator[str]) -> Iterator[Atoms]:
    """ASE converts from bohr and hartree. The atoms' charges are labels as well as possible inputs."""
    for block in blocks(lines, "begin", "end"):
        rows = (re.sub(r"^(\s*atom(?:\s+\S+){3}\s+)(\w+)", lambda m: m[1] + m[2].capitalize(), row) for row in block)
        atoms = ase.io.read(io.StringIO(re.sub(r"begin\s+set=\w+", "begin", "".join(rows))), format="runnerdata")
        atoms.info[CONVERTED] = "atomic units"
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
                rows: list[list[str]] = []
                sections[first.rstrip(":").lower()] = words, rows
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
    cell = np.pad(periodic, [(0, 3 - len(periodic)), (0, 0)])
    positions = vectors("cartes_")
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
    if unknown := [symbol for symbol in elements if symbol.capitalize() not in atomic_numbers]:
        raise ValueError(f"{unknown[0]!r} is no chemical symbol")
    if types.min() < 0 or types.max() >= len(elements):
        given = f", and only {' '.join(elements)} are named" if elements else ""
        raise ValueError(f"its atoms have the types 0 to {types.max():.0f}{given}; name them in order with --elements")
    return [elements[int(index)].capitalize() for index in types]
