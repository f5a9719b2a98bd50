"""FHI-aims's output."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from .common import File, each_run, set_clock, structure, with_labels
from .kinds import keep_isotopes, symbols_of_kinds
from .text import numbers_in, rows_like, table, take

STEP = r"Time step number\s*:\s*(\d+)"

_VALUES = {"Total energy corrected": "energy", "Electronic free energy": "free_energy"}


@dataclass
class _AimsStep:
    """What has been printed for one structure."""

    symbols: list[str] = field(default_factory=list)
    positions: Any = None
    cell: Any = None
    labels: dict[str, Any] = field(default_factory=dict)
    clock: tuple[int | None, float | None] = (None, None)
    is_converged: bool = False

    def following(self) -> "_AimsStep":
        """Return the next step, which has this one's structure and no labels yet."""
        return _AimsStep(self.symbols, self.positions, self.cell)


@dataclass
class _Control:
    """What a run has taken from control.in. A species may have any name."""

    charge: float = 0.0
    species: str = ""  # the one that is being read
    elements: dict[str, str] = field(default_factory=dict)
    masses: dict[str, float] = field(default_factory=dict)

    def read(self, line: str) -> None:
        """Take a setting from a line that reports one."""
        if found := re.match(r"\s+(?:Charged system requested: )?Charge =\s*([-+]?\d*\.\d+(?:E[-+]\d+)?)", line):
            self.charge = float(found[1])
        elif found := re.match(r"\s+Reading configuration options for species\s+([^\s.]+)", line):
            self.species = found[1]
        elif (found := re.match(r"\s+\| Found nuclear charge :\s*(\S+)", line)) and float(found[1]) >= 0.5:
            self.elements[self.species] = chemical_symbols[round(float(found[1]))]
        elif found := re.match(r"\s+\| Found atomic mass :\s*(\S+)", line):
            self.masses[self.species] = float(found[1])


def read(file: File) -> Iterator[Atoms]:
    """Yield each structure that has an energy."""
    return each_run(file, file.whole_lines(), "Invoking FHI-aims", _read_run)


def _read_run(file: File, lines: Iterator[str]) -> Iterator[Atoms]:
    """Yield the frames of one run. A relaxation prints a structure before its step, and dynamics afterwards."""
    step = _AimsStep()
    control, ended = _Control(), False
    is_placed = True  # Whether the positions are known to be those of this step.
    try:
        for line in lines:
            is_updated = "Updated atomic structure" in line
            if "Begin self-consistency loop" in line and not step.is_converged:
                # The same structure starts again, as it does after sc_init_iter, and after its numerical stress.
                step.labels = {"stress": step.labels.get("stress")}
            elif "energy" in step.labels and (is_updated or "Begin self-consistency loop" in line):
                if is_placed:
                    yield _frame(file, step, control)
                step, is_placed = step.following(), False
            if is_updated or "as used in the preceding time step" in line:  # The last of these is called final.
                _read_structure(step, lines)
                is_placed = True
            elif "Have a nice day" in line:
                ended = True
            elif re.search("SELF-CONSISTENCY CYCLE DID NOT CONVERGE|scf_solver: SCF cycle not converged", line):
                file.note("some of its steps have not converged")
            else:
                control.read(line)
                _read_line(step, line, lines)
    except EOFError:
        pass
    if "energy" in step.labels and is_placed and (ended or "forces" in step.labels):
        yield _frame(file, step, control)
    if not ended:
        raise EOFError("it lacks FHI-aims's last lines")


def _read_structure(step: _AimsStep, lines: Iterator[str]) -> None:
    words = [row.split() for row in rows_like(lines, r"\s*(lattice_vector|atom|velocity|x \[A\])\s|\s*$")]
    atoms = [row for row in words if row[:1] == ["atom"]]
    if len(atoms) != len(step.symbols):
        raise ValueError(f"a structure has {len(atoms)} of the {len(step.symbols)} atoms")
    step.positions = table((" ".join(row) for row in atoms), 1)
    if vectors := [" ".join(row) for row in words if row[:1] == ["lattice_vector"]]:
        step.cell = table(vectors, 1)


def _read_line(step: _AimsStep, line: str, lines: Iterator[str]) -> None:
    title, _, text = line.lstrip(" |").partition(":")
    title = title.strip()
    if title.startswith("Self-consistency cycle converged"):
        step.is_converged = True
    elif title == "Unit cell":
        step.cell = table(take(lines, 3), 1)
    elif title == "Atomic structure":
        rows = rows_like(lines, r"\s*\|\s*\d+: Species")
        step.symbols = [row.partition("Species")[2].split()[0] for row in rows]
        step.positions = table(rows, -3)
    elif title in _VALUES and "Ha" not in text:  # Those in hartree are of single iterations.
        step.labels[_VALUES[title]] = numbers_in(text, count=1).item()
    elif title.startswith("Total atomic forces"):
        step.labels["forces"] = table(rows_like(lines, r"\s*\|\s*\d+\s"), -3)
    elif re.match("Analytical stress tensor - Symmetrized|Numerical stress tensor", title):
        step.labels["stress"] = table(rows_like(lines, r"\s*\|\s+[xyz]\s+-?\d"), 2).reshape(3, 3)
    elif title == "Total dipole moment [eAng]" and step.cell is None:
        step.labels["dipole"] = numbers_in(text, count=3)
    elif title == "Time step number":
        step.clock = int(text), None
    elif title == "Simulation time":
        step.clock = step.clock[0], 1000 * numbers_in(text, count=1).item()


def _frame(file: File, step: _AimsStep, control: _Control) -> Atoms:
    symbols = symbols_of_kinds([control.elements.get(name, name) for name in step.symbols], file)
    atoms = structure(symbols, np.array(step.positions), step.cell)
    keep_isotopes(atoms, [control.masses.get(name, 0.0) for name in step.symbols])
    set_clock(atoms, *step.clock)
    return with_labels(atoms, "FHI-aims", total_charge=control.charge or None, **step.labels)
