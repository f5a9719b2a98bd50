"""Quantum ESPRESSO's pw.x, through ASE, which is given one step at a time."""

import io
import re
from collections.abc import Iterator

import ase.io
from ase import Atoms, units

from .common import File, set_clock, with_labels

_ENERGY = re.compile(r"^!+ +total energy\s*=\s*(\S+)", re.MULTILINE)


def read(file: File) -> Iterator[Atoms]:
    timestep = None
    for number, (start, step) in enumerate(_steps(file)):
        if stated := re.search(r"Time step\s*=.*?([\d.]+)\s+femto-seconds", step):
            timestep = float(stated[1])
        if "convergence NOT achieved" in step:
            file.note("left out a step that has not converged")
        elif energies := _ENERGY.findall(step):
            atoms = ase.io.read(io.StringIO(start + step), -1, format="espresso-out")
            # ASE's dipole has one component only, and its energy is the first of a step, where a hybrid has several.
            labels = {name: atoms.calc.results.get(name) for name in ("forces", "stress", "magmoms")}
            labels["energy"] = float(energies[-1]) * units.Rydberg
            if timestep:
                set_clock(atoms, number, number * timestep)
            yield with_labels(atoms, "Quantum ESPRESSO", total_charge=_charge(start), **labels)


def _steps(file: File) -> Iterator[tuple[str, str]]:
    """The start of the run, which has the first structure, and the lines from each new structure to the next."""
    start: list[str] = []
    step: list[str] = []
    ended = False
    for line in file.lines():
        is_new_run = "Program PWSCF" in line
        follows_its_cell = line.startswith("ATOMIC_POSITIONS") and step and step[0].startswith("CELL_PARAMETERS")
        is_new_structure = line.startswith(("CELL_PARAMETERS", "ATOMIC_POSITIONS"))
        if step and (is_new_run or (is_new_structure and not (follows_its_cell and len(step) < 7))):
            yield "".join(start), "".join(step)
            step = [] if is_new_run else [line]
        elif step or "Self-consistent Calculation" in line:
            step.append(line)
        if is_new_run:
            start, ended = [], False
        if not step:
            start.append(line)
        ended = ended or "JOB DONE" in line
    if not ended:
        raise EOFError("it lacks 'JOB DONE'")
    yield "".join(start), "".join(step)


def _charge(start: str) -> float | None:
    """The atoms' valences, less the electrons."""
    valences = dict(re.findall(r"^\s+(\S+)\s+(\d+\.\d+)\s+\d+\.\d+\s+\S+\s*\( ?1\.00\)", start, re.MULTILINE))
    species = dict(re.findall(r"^\s+(\d+)\s+(\S+)\s+tau\(", start, re.MULTILINE)).values()
    electrons = re.search(r"number of electrons\s*=\s*([\d.]+)", start)
    if not electrons or not species or not set(species) <= valences.keys():
        return None
    return round(sum(float(valences[name]) for name in species) - float(electrons[1]), 2) or None
