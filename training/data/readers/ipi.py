"""i-PI's trajectories, in XYZ or PDB. A comment states the cell, the step and any units."""

import io
import re
from collections.abc import Iterator

import ase.io
import numpy as np
from ase import Atoms, units
from ase.cell import Cell

from .common import File, set_clock, structure
from .text import numbers_in, table
from .xyz import xyz_blocks

LENGTHS = {
    "atomic_unit": units.Bohr,
    "angstrom": 1.0,
    "ase": 1.0,
    "nanometer": 10.0,
    "picometer": 0.01,
}
POSITIONS = ("positions", "x_centroid", "x_centroid_even", "x_centroid_odd")


def read_xyz(file: File) -> Iterator[Atoms]:
    for comment, rows, _ in xyz_blocks(file.lines()):
        stated = re.match(r"\s*#\s*CELL[({\[](\w+)[)}\]]:?(.*)", comment)
        if not stated:
            raise ValueError(f"expected i-PI's '# CELL', but found {comment.strip()[:40]!r}")
        if stated[1] == "abcABC":
            cell = Cell.new(numbers_in(stated[2], count=6)).array
        elif stated[1] in ("H", "GENH"):  # i-PI's own matrix has the vectors as its columns, and a general one as rows.
            matrix = numbers_in(stated[2], count=9).reshape(3, 3)
            cell = matrix.T if stated[1] == "H" else matrix
        else:
            raise ValueError(f"its cell is given as {stated[1]}; expected abcABC, H or GENH")
        yield _in_angstrom(structure([row.split()[0] for row in rows], table(rows, 1), cell), comment, "atomic_unit")


def read_pdb(file: File) -> Iterator[Atoms]:
    block: list[str] = []
    for line in filter(str.strip, file.lines()):
        block.append(line)
        if line.startswith("END"):
            read = ase.io.read(io.StringIO("".join(block)), format="proteindatabank")
            yield _in_angstrom(structure(read.symbols, read.positions, read.cell.array), block[0], "angstrom")
            block = []
    if block:
        raise EOFError("the file ends before its 'END'")


def _in_angstrom(atoms: Atoms, comment: str, default_unit: str) -> Atoms:
    stated = {name: unit.strip() for name, unit in re.findall(r"(\w+)\{([\w/ ]*)\}", comment) if name != "CELL"}
    stated = {name: default_unit if unit in ("", "automatic") else unit for name, unit in stated.items()}
    cell_unit = stated.pop("cell", default_unit)
    quantity, unit = next(iter(stated.items()), ("positions", default_unit))
    if quantity not in POSITIONS:
        raise ValueError(f"it holds {quantity}; give the file of the positions or of x_centroid")
    if unknown := {unit, cell_unit} - LENGTHS.keys():
        raise ValueError(f"its unit {unknown.pop()!r} is none of {', '.join(LENGTHS)}")
    atoms.positions *= LENGTHS[unit]
    atoms.cell = np.array(atoms.cell) * LENGTHS[cell_unit]
    if step := re.search(r"Step:\s*(\d+)", comment):
        set_clock(atoms, int(step[1]))
    return atoms
