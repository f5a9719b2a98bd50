"""CP2K's main output. It has the first structure only; the others come from the trajectory beside it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ...units import conversion_factor
from . import cp2k
from .common import File, in_one_piece, structure, with_labels
from .kinds import keep_isotopes, symbols_of_kinds
from .text import numbers_in, rows_like, table

SAME_ENERGY = 1e-6
"""Energies within this many eV are of the same step. The trajectory rounds them to 1e-10 hartree."""


@dataclass
class _LoggedRun:
    """What one start of the program has printed."""

    project: str = ""
    vectors: dict[str, np.ndarray] = field(default_factory=dict)  # by a, b, c: the vector and its length
    angles: list[float] = field(default_factory=list)
    periodic: str = "XYZ"
    poisson_periodic: str = "XYZ"  # the axes along which the electrostatics is periodic
    cell_changes: bool = False
    charge: int = 0
    coordinates: list[str] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)
    ended: bool = False


def read(file: File) -> Iterator[Atoms]:
    """Yield the steps of each run that the trajectory beside the file has, or else only its first."""
    given: dict[str, int] = {}  # by project: how many frames of its trajectory the earlier runs have used
    for run in _runs(file):
        trajectory = file.path.with_name(f"{run.project}-pos-1.xyz")
        if len(run.steps) > 1 and trajectory.is_file():
            for index, atoms in _along(File(trajectory, has_cell=True), run, given.get(run.project, 0)):
                given[run.project] = index + 1
                yield atoms
        elif run.steps and (run.ended or len(run.steps) > 1):
            if not run.coordinates:
                raise ValueError("it has no coordinates; set PRINT_LEVEL to MEDIUM")
            if len(run.steps) > 1:
                file.note(f"only the first step was read, since the trajectory {trajectory.name} is not beside it")
            symbols = symbols_of_kinds([row.split()[2] for row in run.coordinates], file)
            atoms = structure(symbols, table(run.coordinates, 4))
            yield _labelled(atoms, run, run.steps[0])
    if not run.ended:
        raise EOFError("it lacks CP2K's last lines")


def _runs(file: File) -> Iterator[_LoggedRun]:
    run, lines = _LoggedRun(), file.whole_lines()
    try:
        for line in lines:
            if "CP2K| version string" in line and run.steps:
                yield run
                run = _LoggedRun()
            elif "SCF run NOT converged" in line:
                file.note("some of its steps have not converged")
            elif not _read_setting(run, line, lines):
                _read_label(run, line, lines)
    except EOFError:
        pass
    yield run


def _read_setting(run: _LoggedRun, line: str, lines: Iterator[str]) -> bool:
    """Take a setting from a line, and return whether it had one."""
    words = line.split()
    if "GLOBAL| Project name" in line:
        run.project = words[-1]
    elif re.search(r"Run type\s+CELL_OPT|Ensemble [Tt]ype\s+NP", line):
        run.cell_changes = True
    elif line.startswith(" CELL| Vector") and not run.steps:
        run.vectors[words[2]] = np.append(numbers_in(line, 4, 3), numbers_in(line, -1))
    elif line.startswith(" CELL| Angle") and not run.steps:
        run.angles = [*run.angles[-2:], float(words[-1])]
    elif line.startswith(" CELL| Periodicity"):
        run.periodic = words[-1]
    elif line.startswith(" POISSON| Periodicity"):
        run.poisson_periodic = words[-1]
    elif line.startswith(" DFT| Charge"):
        run.charge = int(words[-1])
    elif "ATOMIC COORDINATES IN ANGSTROM" in line.upper() and not run.steps:
        run.coordinates = rows_like(lines, r"\s*\d+\s+\d+\s+[A-Za-z]")
    elif "PROGRAM ENDED AT" in line:
        run.ended = True
    else:
        return False
    return True


def _read_label(run: _LoggedRun, line: str, lines: Iterator[str]) -> None:
    unit = found[1] if (found := re.search(r"\[(.*)\]", line)) else "a.u."
    if line.startswith(" ENERGY| Total FORCE_EVAL"):
        run.steps.append({"energy": numbers_in(line, -1).item() * conversion_factor(unit, "eV")})
    elif run.steps and ("ATOMIC FORCES in" in line or "FORCES| Atomic forces" in line):
        rows = rows_like(lines, r"\s*(FORCES\|)?\s+\d+\s")
        run.steps[-1]["forces"] = table(rows, 2 if "FORCES|" in line else 3) * conversion_factor(unit, "eV/Å")
    elif run.steps and re.match(r" (STRESS\| \w+ stress tensor|(NUMERICAL )?STRESS TENSOR) \[", line):
        rows = rows_like(lines, r"\s*(STRESS\|)?\s+[xyzXYZ]\s+-?\d")
        run.steps[-1]["stress"] = -table(rows, -3).reshape(3, 3) * conversion_factor(unit, "eV/Å³")  # It is a pressure.


def _along(trajectory: File, run: _LoggedRun, start: int) -> Iterator[tuple[int, Atoms]]:
    """Yield the frames from `start` on with their indices, each with the labels of the next step of its energy."""
    first = 0
    for number, atoms in islice(enumerate(cp2k.read(trajectory)), start, None):
        results = atoms.calc.results
        candidates = range(first, len(run.steps))
        index = next((k for k in candidates if abs(run.steps[k]["energy"] - results["energy"]) < SAME_ENERGY), None)
        if index is None:  # It is of another start of the program.
            continue
        if run.cell_changes and not atoms.pbc.any():
            raise ValueError(f"its cell changes, and {run.project}-1.cell is not beside it")
        first = index + 1
        yield number, _labelled(atoms, run, results | run.steps[index])


def _labelled(atoms: Atoms, run: _LoggedRun, labels: dict[str, Any]) -> Atoms:
    if not atoms.pbc.any():
        atoms.cell = _cell(run)
    atoms.pbc = [axis in run.periodic and axis in run.poisson_periodic for axis in "XYZ"]
    if atoms.cell.volume and not atoms.pbc.all() and run.periodic == "XYZ":
        atoms.positions = in_one_piece(atoms.positions, atoms.cell.array, atoms.pbc)
    keep_isotopes(atoms, [numbers_in(row, -1).item() for row in run.coordinates if len(row.split()) == 9])
    return with_labels(atoms, "CP2K", total_charge=run.charge or None, **labels)


def _cell(run: _LoggedRun) -> np.ndarray:
    """Return the cell from its lengths and angles, which have six decimals, if they fit its vectors, with three."""
    if len(run.vectors) != 3:
        raise ValueError("it has no cell; set PRINT_LEVEL to MEDIUM")
    printed = np.array(list(run.vectors.values()))
    exact = Cell.new([*printed[:, 3], *run.angles]).array if len(run.angles) == 3 else printed[:, :3]
    return exact if np.abs(exact - printed[:, :3]).max() < 1e-3 else printed[:, :3]
