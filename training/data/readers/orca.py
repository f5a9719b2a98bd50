"""ORCA's output, of versions 4 to 6. cclib reads neither version 6 nor the origin of an ion's dipole."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, units

from torchace.units import conversion_factor

from .common import File, each_run, structure, with_labels
from .text import numbers_in, rows_like, table

_ORIGIN = re.compile(r"The origin for moment calculation is.*\((.*)\)|Position of electric origin\s*\.+(.*)")


def read(file: File) -> Iterator[Atoms]:
    return each_run(file, file.whole_lines(), r"\* O   R   C   A \*", _read_run)


def _read_run(file: File, lines: Iterator[str]) -> Iterator[Atoms]:
    atoms, ended = None, False
    labels: dict[str, Any] = {}
    try:
        for line in lines:
            if line.startswith("CARTESIAN COORDINATES (ANGSTROEM)"):
                if atoms is not None and "energy" in labels:
                    yield _frame(atoms, labels)
                atoms, ended = None, False
                labels = {"total_charge": labels.get("total_charge")}  # Not every step of a relaxation repeats it.
                rows = rows_like(lines, r"\s+[A-Z]\S*(\s+-?\d+\.\d+){3}\s*$")
                atoms = structure([row.split()[0].rstrip(":") for row in rows], table(rows, 1))
            elif "ORCA TERMINATED NORMALLY" in line:
                ended = True
            elif "not fully converged" in line or "SCF NOT CONVERGED" in line:
                file.note("some of its steps have not converged")
            _read_label(labels, line, lines)
    except EOFError:
        pass
    if atoms is not None and "energy" in labels and (ended or "forces" in labels):
        yield _frame(atoms, labels)
    if not ended:
        raise EOFError("it lacks ORCA's last lines")


def _read_label(labels: dict[str, Any], line: str, lines: Iterator[str]) -> None:
    """A later value replaces an earlier one, as a correlated method's follows that of its reference."""
    if line.startswith("FINAL SINGLE POINT ENERGY") and not re.match(r"\s*\(", line[25:]):
        labels["energy"] = numbers_in(line, 4, 1).item() * units.Hartree
    elif line.startswith("CARTESIAN COORDINATES (A.U.)"):
        labels["ghosts"] = [k for k, row in enumerate(rows_like(lines, r"\s*\d+ ")) if row.split()[2] == "0.0000"]
    elif re.match(r" Total Charge +Charge", line):
        labels["total_charge"] = int(line.split()[-1])
    elif line.startswith(("CARTESIAN GRADIENT", "The final MP2 gradient")):
        labels["forces"] = -table(rows_like(lines, r"\s*\d+(\s+\S+\s*)?:"), -3) * units.Hartree / units.Bohr
    elif line.startswith("MULLIKEN ATOMIC CHARGES"):
        rows = rows_like(lines, r"\s*\d+ \S+\s*:")
        labels["charges"] = table((row.partition(":")[2] for row in rows), count=1)[:, 0]
    elif origin := _ORIGIN.match(line):
        labels["origin"] = numbers_in((origin[1] or origin[2]).replace(",", " "), count=3) * units.Bohr
    elif line.startswith("Total Dipole Moment"):
        labels["dipole"] = numbers_in(line, -3, 3) * units.Bohr
    elif line.startswith("The raw cartesian tensor (atomic units)") and "polarizability" not in labels:
        tensor = table(rows_like(lines, r"(\s+-?\d+\.\d+){3}\s*$")).reshape(3, 3)
        labels["polarizability"] = tensor * conversion_factor("a.u.", "e·Å²/V")


def _frame(atoms: Atoms, labels: dict[str, Any]) -> Atoms:
    """ORCA's dipole is about the centre of mass unless it states another point, and ours about the origin."""
    if ghosts := labels.pop("ghosts", None):  # Their nuclear charge is zero.
        del atoms[ghosts]
        labels |= {name: np.delete(labels[name], ghosts, 0) for name in ("forces", "charges") if name in labels}
    origin = labels.pop("origin", atoms.get_center_of_mass())
    if "dipole" in labels and labels["total_charge"]:
        labels["dipole"] = labels["dipole"] + labels["total_charge"] * np.asarray(origin)
    return with_labels(atoms, "ORCA", **labels)
