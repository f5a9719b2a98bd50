"""i-PI's trajectories, in XYZ, PDB or the format `ase`. A comment states the cell, the step and any units."""

import io
import re
from collections.abc import Iterator

import ase.io
import numpy as np
from ase import Atoms, units
from ase.cell import Cell

from .common import File, set_clock, structure
from .kinds import symbols_of_kinds
from .text import numbers_in, table
from .xyz import parsed, xyz_blocks

LENGTHS = {
    "atomic_unit": units.Bohr,
    "angstrom": 1.0,
    "ase": 1.0,
    "nanometer": 10.0,
    "picometer": 0.01,
}
POSITIONS = ("positions", "x_centroid", "x_centroid_even", "x_centroid_odd")

COMMENT = r"CELL[({\[]\w+[)}\]]|\b(positions|x_centroid\w*)\{\w*\}"
"""One of these is in the comment of each frame."""

STEP = r"Step:\s*(\d+)"


def read_xyz(file: File) -> Iterator[Atoms]:
    """Yield the frames. i-PI looks for the cell and the units anywhere in the comment."""
    for comment, rows, _ in xyz_blocks(file.lines()):
        if not re.search(COMMENT, comment):
            raise ValueError(f"expected i-PI's '# CELL', but found {comment.strip()[:40]!r}")
        symbols = symbols_of_kinds([row.split()[0] for row in rows], file)
        yield _in_angstrom(structure(symbols, table(rows, 1), _cell(comment)), comment, "atomic_unit")


def _cell(comment: str) -> np.ndarray | None:
    if not (stated := re.search(r"CELL[({\[](\w+)[)}\]]:?(.*)", comment)):
        return None
    if stated[1] == "abcABC":
        return Cell.new(numbers_in(stated[2], count=6)).array
    if stated[1] not in ("H", "GENH"):
        raise ValueError(f"its cell is given as {stated[1]}; expected abcABC, H or GENH")
    matrix = numbers_in(stated[2], count=9).reshape(3, 3)
    return matrix.T if stated[1] == "H" else matrix  # i-PI's own has the vectors as its columns.


def read_extended(file: File) -> Iterator[Atoms]:
    """Yield the frames of the format `ase`. Any quantity but `positions` has a column of its own, beside zeros."""
    for block in xyz_blocks(file.lines()):
        atoms = parsed(block, file)
        comment = str(atoms.info.get("ipi_comment", ""))
        if not atoms.positions.any():
            _in_angstrom(atoms, comment, "ase")  # It refuses forces and velocities.
            if column := next((name for name in POSITIONS[1:] if atoms.has(name)), None):
                atoms.positions = atoms.arrays.pop(column)
        _set_step(atoms, comment)
        yield atoms


def read_pdb(file: File) -> Iterator[Atoms]:
    """Yield the frames of a PDB file, whose titles state the units."""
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
    """Return the frame in Å and with its step, or raise a ValueError if its comment shows other quantities."""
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
    _set_step(atoms, comment)
    return atoms


def _set_step(atoms: Atoms, comment: str) -> None:
    if step := re.search(STEP, comment):
        set_clock(atoms, int(step[1]))
