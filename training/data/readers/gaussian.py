"""Gaussian's logs, through cclib, in the standard orientation where there is one.

cclib keeps one dipole and one set of charges for a whole file. So it gets each structure's part of the log on its own.
"""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols

from torchace.units import conversion_factor

from .common import File, each_run, library, structure, with_labels
from .text import table

_GEOMETRY = re.compile(r"\s+(Input|Z-Matrix|Standard) orientation:")
_JOB = re.compile(r" (#|Link1|Entering|Charge =)")
_FORCES = re.compile(" Cartesian Forces:")
_ENERGY = re.compile(r" SCF Done| Energy=.*NIter")

_OTHER_ENERGIES = re.compile(r"^ (?:E2\(\S+\) =\s*\S+ E\(\S+\)|Total Energy, E\(\S+\)) =\s*(\S+)", re.MULTILINE)
"""Those of double hybrids and of excited states, which cclib passes over."""

_COMBINED_ENERGY = re.compile(r"^ (?:Counterpoise:? corrected|ONIOM: extrapolated) energy =\s*(\S+)", re.MULTILINE)
"""Of several calculations on parts of the structure. All else in such a log, but for the forces, is of one part."""

_TYPED_ATOM = re.compile(r"^ [A-Za-z\d]\S*(?: +(?:0|-1))?((?: +-?\d+\.\d*){3})(?: +[HML\d].*)? *$", re.MULTILINE)

_LEFT_OUT = re.compile(r" (Berny optimization|Step number|Optimization (completed|stopped)|Rotational)|\s+Item +Value")
"""cclib would drop structures by its count of an optimisation's steps, and fails on huge rotational constants."""


def read(file: File) -> Iterator[Atoms]:
    return each_run(file, file.lines(), " Entering Gaussian System", _read_run)


def _read_run(file: File, lines: Iterator[str]) -> Iterator[Atoms]:
    cclib = library("cclib")
    for text in _parts(lines):
        yield _frame(cclib, text, file)


def _parts(lines: Iterator[str]) -> Iterator[str]:
    """The start of the job, and the lines from one structure to the next that has an energy.

    After an optimisation, its last structure is printed again, with the dipole but no energy.
    """
    start: list[str] = []
    parts: list[list[str]] = []
    try:
        for line in lines:
            if line.strip() and not line.endswith("\n") and "Normal termination" not in line:
                raise EOFError
            if _LEFT_OUT.match(line):
                continue
            if _GEOMETRY.match(line) and (not parts or _has(parts[-1], _ENERGY)):
                parts.append([])
            (parts[-1] if parts else start).append(line)
            if len(parts) == 2 and _ENERGY.match(line):
                yield "".join(start + parts.pop(0))
            if line.startswith(" Normal termination") and parts:
                yield "".join(start + [row for part in parts for row in part])
                start, parts = [], []
    except EOFError:
        ended = False
    else:  # A queueing system may add its own lines behind the last job.
        ended = not parts and not _has(start, _JOB)
    if parts and _has(parts[0], _ENERGY) and (len(parts) == 2 or _has(parts[0], _FORCES)):
        yield "".join(start + parts[0])
    if not ended:
        raise EOFError("it lacks a 'Normal termination'")


def _has(lines: list[str], pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.match, lines))


def _frame(cclib: Any, text: str, file: File) -> Atoms:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Optimal rotation")  # About its axis, a linear molecule may turn at will.
        data = cclib.parser.Gaussian(io.StringIO(text), loglevel=logging.CRITICAL).parse()
    if not hasattr(data, "atomcoords"):
        raise ValueError("it has no coordinates; for many atoms, set Geom=PrintInputOrient")
    real, is_vector = data.atomnos > 0, data.atomnos == -2  # Ghost atoms are left out.
    atoms = structure([chemical_symbols[number] for number in data.atomnos[real]], data.atomcoords[-1][real])
    atoms.cell[: is_vector.sum()] = data.atomcoords[-1][is_vector]
    atoms.pbc[: is_vector.sum()] = True

    labels: dict[str, Any] = {"energy": _energy(cclib, data, text), "total_charge": getattr(data, "charge", None)}
    if (forces := _forces(data, text, file)) is not None:
        labels["forces"] = forces[real[: len(forces)]] * units.Hartree / units.Bohr
    if _COMBINED_ENERGY.search(text):
        file.note("of a counterpoise or ONIOM job, only the combined energy and forces are read")
        return with_labels(atoms, "Gaussian", **labels)
    if len(getattr(data, "moments", ())) > 1 and not atoms.pbc.any():
        labels["dipole"] = data.moments[1] * units.Debye
        if hasattr(data, "mpenergies") and "using the SCF density" in text:
            file.note("its dipoles and charges are those of the SCF density; for the correlated ones, set Density")
    if hasattr(data, "polarizabilities"):  # Any further ones are at other frequencies.
        labels["polarizability"] = data.polarizabilities[0] * conversion_factor("a.u.", "e·Å²/V")
    if (charges := getattr(data, "atomcharges", {}).get("mulliken")) is not None:
        labels["charges"] = charges[real[: len(charges)]]
    return with_labels(atoms, "Gaussian", **labels)


def _energy(cclib: Any, data: Any, text: str) -> float | None:
    """Of the highest level."""
    if found := _COMBINED_ENERGY.findall(text) or _OTHER_ENERGIES.findall(text):
        return float(found[-1]) * units.Hartree
    for name in ("ccenergies", "mpenergies", "scfenergies"):
        if hasattr(data, name):  # cclib's electronvolt is not quite ASE's.
            return cclib.parser.utils.convertor(np.ravel(getattr(data, name)[-1])[-1], "eV", "hartree") * units.Hartree
    return None


def _forces(data: Any, text: str, file: File) -> np.ndarray | None:
    """In the orientation of the last positions. Gaussian prints them in that of the input.

    cclib turns them only if the log has the input orientation, which by default it has for at most 50 atoms.
    """
    if not hasattr(data, "grads"):  # They are forces, in spite of their name.
        return None
    forces, positions = data.grads[-1], data.atomcoords[-1]
    if "Standard orientation" not in text or re.search("(Input|Z-Matrix) orientation", text):
        return forces @ _rotation(data.atomcoords[0], positions)  # If printed again, its axes may be swapped.
    typed = table(_TYPED_ATOM.findall(text.partition("Charge =")[2].partition("Standard orientation")[0]))
    if typed.shape == positions.shape:
        rotation = _rotation(typed, positions)
        if np.allclose((typed - typed.mean(0)) @ rotation, positions - positions.mean(0), atol=1e-3):
            return forces @ rotation
    file.note("left out forces whose orientation it does not give; set Geom=PrintInputOrient or NoSymm")
    return None


def _rotation(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    if np.allclose(before, after, atol=1e-5):
        return np.eye(3)
    U, _, Vt = np.linalg.svd((before - before.mean(0)).T @ (after - after.mean(0)))
    return U @ Vt
