"""The output of Quantum ESPRESSO's pw.x, of versions 5 to 7."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms, units

from .common import File, each_run, set_clock, with_labels
from .espresso_system import System
from .text import numbers_in, table, take

STEP = r"Entering Dynamics[:;]\s+it(?:eration)?\s*=\s*(\d+)"
"""This pattern follows the energy of each step of dynamics, and captures its number, which counts from 1."""

_ENERGY = re.compile(r"!+\s+(total energy|Total\+Makov-Payne energy)\s*=")
_COLLINEAR = re.compile(r"\s+atom:?\s*(\d+)\s.*magn[:=]\s*(-?\d+\.\d+)")
_OWN_CHARGE = re.compile(r"(?:FCP: Total Charge|total charge of GC-SCF)\s*=\s*(\S+)(?:\s+->\s*(\S+))?")


def read(file: File) -> Iterator[Atoms]:
    """Yield each converged step. A file of band structures alone gives its structure without labels."""
    parser, count = _EspressoParser(file), 0
    for atoms in each_run(file, file.whole_lines(), "Program PWSCF", parser.read_run):
        count += 1
        yield atoms
    if not count and parser.has_failed:
        raise ValueError("its SCF has not converged, so it has no energy")
    if not count and parser.system.names:
        file.note("it has no total energy, as after nscf or bands, so its structure has no labels")
        yield with_labels(parser.system.atoms(file, False), None, total_charge=parser.system.charge or None)


@dataclass
class _EspressoStep:
    """What has been printed since the structure last changed."""

    labels: dict[str, Any] = field(default_factory=dict)
    moments: list[Any] = field(default_factory=list)
    centre: Any = None  # of the dipole, in Å
    is_corrected: bool = False  # whether the energy has Makov and Payne's correction
    is_saved: bool = False  # whether pw.x has gone on to write its files, so that the energy is final
    accuracy: float = 0.0  # of the last iteration, in Ry
    number: int | None = None
    time: float | None = None  # fs


class _EspressoParser:
    """The reader of one file's runs. A restart may not state the time step again, so it is kept from run to run."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.system, self.step = System(), _EspressoStep()
        self.timestep: float | None = None
        self.threshold = 0.0  # of the SCF, in Ry, once it is known
        self.number = 0  # of the present step, which pw.x states only after its forces
        self.charge: float | None = None  # of the present step, once a constant potential has changed it
        self.has_failed = False

    def read_run(self, file: File, lines: Iterator[str]) -> Iterator[Atoms]:
        """Yield a frame whenever the structure changes after an energy, and at the end."""
        self.system, self.step, self.threshold, self.number, self.charge = System(), _EspressoStep(), 0.0, 0, None
        ended = False
        try:
            for line in lines:
                if line.startswith(("CELL_PARAMETERS", "ATOMIC_POSITIONS")) and self.system.names:
                    if "energy" in self.step.labels:
                        yield self._frame()
                    self.step = _EspressoStep()
                    self.number += line.startswith("ATOMIC_POSITIONS")
                    self.system.read_card(line, lines)
                elif "JOB DONE" in line:
                    ended = True
                elif line.strip():
                    self.system.read_summary(line, lines, file)
                    self._read_progress(line)
                    self._read_label(line, lines)
        except EOFError:
            pass
        if "energy" in self.step.labels and (ended or self.step.is_saved or "forces" in self.step.labels):
            yield self._frame()
        if not ended:
            raise EOFError("it lacks 'JOB DONE'")

    def _read_progress(self, line: str) -> None:
        """Follow the SCF and the clock. A hybrid functional has an energy after each of its inner cycles."""
        step, text = self.step, line.strip()
        if text.startswith(("iteration #", "EXX: now go back")):
            step.labels, step.moments, step.is_saved = {}, [], False
        elif text.startswith("Writing ") and "output data" in text:
            step.is_saved = True
        elif "convergence NOT achieved" in text:
            step.labels, self.has_failed = {}, True
            self.file.note("left out a step that has not converged")
        elif found := re.match(r"estimated scf accuracy\s*<\s*([-+.\dE]+)", text):
            step.accuracy = float(found[1])
        elif (found := re.match(r"(?:scf )?convergence threshold\s*=\s*(\d\.\dE-\d+)", text)) and not self.threshold:
            self.threshold = float(found[1])
        elif found := re.match(r"Time step\s*=.*?([\d.]+)\s+femto-seconds", text):
            self.timestep = float(found[1])
        elif found := re.match(STEP + r"(?:\s+time\s*=\s*([\d.]+))?", text):
            step.number = self.number = int(found[1]) - 1
            step.time = 1000 * float(found[2]) if found[2] else None  # Only a moving cell has it in this line.

    def _read_label(self, line: str, lines: Iterator[str]) -> None:
        step, labels, text = self.step, self.step.labels, line.strip()
        if _ENERGY.match(text):
            labels["energy"] = numbers_in(text.partition("=")[2], count=1).item() * units.Rydberg
            step.is_corrected = "Makov-Payne" in text
        elif text.startswith("Forces acting on atoms"):  # The tables of single contributions may follow the first.
            rows = (row.partition("=")[2] for row in lines if "force =" in row)
            labels["forces"] = table(take(rows, self.system.count)) * units.Rydberg / units.Bohr
        elif re.match(r"total\s+stress", text):  # It is a pressure.
            labels["stress"] = -table(take(lines, 3)) * units.Rydberg / units.Bohr**3
        elif found := _COLLINEAR.match(line):
            step.moments[int(found[1]) - 1 :] = [float(found[2])]
        elif found := re.match(r"atom number\s*(\d+) relative position", text):
            del step.moments[int(found[1]) - 1 :]
        elif text.startswith("magnetization :"):
            step.moments.append(numbers_in(text, 2, 3))
        elif found := _OWN_CHARGE.search(text):
            if "energy" in labels:  # A relaxation prints "old -> new" later, behind the next step's positions.
                labels["total_charge"] = float(found[1])
            self.charge = float(found[2] or found[1])
            self.file.note("it was run at a constant potential, so its charge varies and its energies include -µN")
        elif text.startswith("reference position (x0):"):
            step.centre = numbers_in(text.partition(":")[2], count=3) * units.Bohr
        elif step.centre is not None and re.match(r"Total.*au \(Ha\),.*Debye", text):
            dipole = numbers_in(text.partition(",")[2], count=3) * units.Debye
            labels["dipole"] = dipole + self.system.charge * step.centre

    def _frame(self) -> Atoms:
        step, system = self.step, self.system
        atoms = system.atoms(self.file, is_dynamics=bool(self.timestep) or step.time is not None)
        labels = {"total_charge": system.charge or None if self.charge is None else self.charge} | step.labels
        if len(step.moments) == len(atoms):
            labels["magmoms"] = np.array(step.moments)
        if not np.array_equal(atoms.positions, system.positions):  # The dipole is of the ions' other images.
            labels.pop("dipole", None)
        if step.is_corrected and "forces" in labels:
            self.file.note("its energies have the Makov-Payne correction for an isolated system, but its forces do not")
        if step.accuracy > 2 * self.threshold > 0:  # Both are printed with two digits.
            self.file.note("some of its steps have not converged")
        if step.time is not None:
            set_clock(atoms, step.number, step.time)
        elif self.timestep or step.number is not None:
            set_clock(atoms, self.number, self.number * self.timestep if self.timestep else None)
        return with_labels(atoms, "Quantum ESPRESSO", **labels)
