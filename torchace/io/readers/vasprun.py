"""VASP's vasprun.xml, one step at a time."""

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np
from ase import Atoms

from .common import File
from .text import numbers_in, table
from .vasp import KBAR, IonicStep, Setup, frames

TAGS = ("IBRION", "POTIM", "NELM", "NELECT", "IDIPOL", "PSTRESS", "ML_OUTBLOCK")
BULKY = ("eigenvalues", "projected", "dos", "kpoints", "dielectricfunction")


def read(file: File) -> Iterator[Atoms]:
    """Yield each ionic step."""
    setup = Setup()
    return frames(file, setup, _steps(file, setup))


def _sections(file: File) -> Iterator[Element]:
    """Yield each child of the root as soon as it is whole. None is kept."""
    parser: Any = XMLPullParser(("start", "end"))
    opened: list[Element] = []
    try:
        for line in file.lines():
            parser.feed(line.replace("&", " "))  # VASP escapes nothing in the title of a run.
            for event, element in parser.read_events():
                if event == "start":
                    opened.append(element)
                    continue
                opened.pop()
                if len(opened) == 1 or (opened and element.tag in BULKY):
                    opened[-1].remove(element)
                if len(opened) == 1:
                    yield element
    except ParseError as error:
        raise ValueError(f"it is no valid XML: {error}") from None
    if opened:
        raise EOFError(f"the file ends within <{opened[-1].tag}>")


def _steps(file: File, setup: Setup) -> Iterator[IonicStep]:
    last, is_first = None, True
    for section in _sections(file):
        if section.tag == "generator":
            setup.tags["version"] = float((section.findtext("i[@name='version']") or "0").strip().partition(".")[0])
        elif section.tag in ("incar", "parameters"):
            for entry in reversed(list(section.iter("i"))):  # A second NELM is that of response functions.
                if entry.get("name") in TAGS:
                    setup.tags[entry.attrib["name"]] = float(entry.text or "")
        elif section.tag == "atominfo":
            types = [[cell.text or "" for cell in row] for row in section.findall("array[@name='atomtypes']/set/rc")]
            setup.counts, setup.symbols = [int(row[0]) for row in types], [_element(row) for row in types]
            setup.masses, setup.valences = [float(row[2]) for row in types], [float(row[3]) for row in types]
        elif section.tag == "structure" and section.get("name") is None:  # A step of the force field.
            yield _structure(section)
        elif section.tag == "calculation" and (structure := section.find("structure")) is not None:
            step = _structure(structure)
            _add_labels(step, section, setup, file)
            if not is_first and 5 <= setup.tags.get("IBRION", 0) <= 8:
                _drop_tensors(step, file)
            if last is None or not step.is_where(last):  # Or else it is the same structure in a finite field.
                yield step
            last, is_first = step, False


def _drop_tensors(step: IonicStep, file: File) -> None:
    """Drop the tensors of a later step of finite differences, since they belong to the first structure."""
    for name in ("born_effective_charges", "dielectric_tensor"):
        if step.labels.pop(name, None) is not None:
            file.note("its tensors stand with a displaced structure, and are left out; the OUTCAR gives them")


def _element(row: list[str]) -> str:
    """Return the symbol of a type. Some versions write Xe as X and Zr as r."""
    return {"X": "Xe", "r": "Zr"}.get(row[1].strip(), row[1].strip())


def _rows(parent: Element, path: str) -> np.ndarray | None:
    rows = parent.findall(path)
    return table(row.text or "" for row in rows) if rows else None


def _structure(section: Element) -> IonicStep:
    cell, scaled = _rows(section, "crystal/varray[@name='basis']/v"), _rows(section, "varray[@name='positions']/v")
    if cell is None or scaled is None:
        raise ValueError("a structure lacks its cell or its positions")
    return IonicStep(cell, scaled @ cell)


def _energy(section: Element, name: str) -> float:
    return numbers_in(section.findtext(f"energy/i[@name='{name}']") or "", count=1).item()


def _add_labels(step: IonicStep, section: Element, setup: Setup, file: File) -> None:
    children = list(section)
    before = children[: [child.tag for child in children].index("structure")]  # Later ones are of the response.
    iterations = [child for child in before if child.tag == "scstep"]
    if not iterations:
        return
    step.iterations, last, labels = len(iterations), iterations[-1], step.labels
    # The step's own entry is an enthalpy, with the dispersion energy. Its other two energies are mixed up in VASP 5.
    volume = abs(np.linalg.det(step.cell))
    labels["free_energy"] = _energy(section, "e_fr_energy") - setup.tags.get("PSTRESS", 0) * KBAR * volume
    labels["energy"] = labels["free_energy"] + _energy(last, "e_0_energy") - _energy(last, "e_fr_energy")
    labels["forces"] = _rows(section, "varray[@name='forces']/v")
    if (pressure := _rows(section, "varray[@name='stress']/v")) is not None:
        labels["stress"] = -KBAR * pressure
    for name in ("dielectric_dft", "epsilon_scf", "epsilon"):
        if (epsilon := _rows(section, f"varray[@name='{name}']/v")) is not None:
            labels["dielectric_tensor"] = epsilon
    if (born := _rows(section, "array[@name='born_charges']/set/v")) is not None:
        labels["born_effective_charges"] = born.reshape(-1, 9)

    parts = [_rows(section, f"v[@name='{name}']") for name in ("PION", "PELC")]
    dipole = _rows(last, "dipole/v[@name='dipole']")
    if parts[0] is not None and parts[1] is not None:
        labels["dipole"] = (parts[0][0] + parts[1][0]) * (1 if setup.tags.get("version", 0) >= 6 else -1)
        file.note("it does not state the sign of its Berry dipoles, which changed with VASP 6; the OUTCAR does")
    elif dipole is not None and setup.has_whole_dipole:
        labels["dipole"] = -dipole[0]
