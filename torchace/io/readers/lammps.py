"""LAMMPS's text dumps, of the styles atom and custom."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from .common import File, set_clock, structure, with_labels
from .kinds import is_symbol
from .lammps_types import UNITS, checked_units, symbols_of
from .text import numbers_in, table, take

NAMES = ("element", "typelabel")
"""The columns that hold text."""


def read(file: File) -> Iterator[Atoms]:
    """Yield the frames of a dump, with the atoms in the order of their ids."""
    lines, style = file.lines(), None
    items: dict[str, float] = {}
    box = None
    for line in filter(str.strip, lines):
        if not line.endswith("\n"):
            raise EOFError("the file ends in the middle of a line")
        if not line.startswith("ITEM:"):
            raise ValueError(f"expected 'ITEM:', but found {line.strip()[:40]!r}")
        words = line.split()[1:]
        if words == ["UNITS"]:
            style = checked_units(take(lines, 1)[0].strip())
        elif words[:2] == ["BOX", "BOUNDS"]:
            box = _box(words[2:], take(lines, 3))
        elif words[:1] == ["ATOMS"]:
            if box is None or "NUMBER OF ATOMS" not in items:
                raise ValueError("its atoms come without their number or their box")
            rows = take(lines, int(items["NUMBER OF ATOMS"]))
            _check_end(file, rows, len(words) - 1)
            yield _frame(file, _columns(words[1:], rows), box, items, style)
            items, box = {}, None
        else:
            items[" ".join(words)] = numbers_in(take(lines, 1)[0], count=1).item()
    if items:
        raise EOFError("the file ends before the atoms of its last step")


def _check_end(file: File, rows: list[str], columns: int) -> None:
    """Judge a file without its last line end, which was either edited or cut off, by its last number's length."""
    if not rows or rows[-1].endswith("\n"):
        return
    if len(rows[-1].split()) < columns or len(rows[-1].split()[-1]) < np.median([len(x.split()[-1]) for x in rows]) - 1:
        raise EOFError("the file ends in the middle of a line")
    file.note("its last line has no end, so its last number may have been cut short")


def _box(words: list[str], rows: list[str]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """Return the cell, its origin, and which axes are periodic."""
    pbc = [word == "pp" for word in words if len(word) == 2 and set(word) <= set("pfsm")] or [True] * 3
    if "abc" in words:
        values = table(rows, count=4)
        return values[:, :3], values[:, 3], pbc
    low, high = table(rows, count=2).T
    xy, xz, yz = table(rows)[:, 2] if "xy" in words else np.zeros(3)
    low -= [min(0, xy, xz, xy + xz), min(0, yz), 0]  # The file has the bounds of the box around a tilted cell.
    high -= [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low, pbc


def _columns(names: list[str], rows: list[str]) -> dict[str, np.ndarray]:
    """Return the columns by name, in the order of the atoms' ids, which LAMMPS does not keep."""
    words = [row.split() for row in rows]
    if wrong := [row for row in words if len(row) != len(names)]:
        raise ValueError(f"expected {len(names)} columns, but found {' '.join(wrong[0])[:60]!r}")
    columns = dict(zip(names, np.array(words).reshape(len(rows), len(names)).T, strict=True))
    order = np.argsort(columns["id"].astype(int)) if "id" in columns else np.arange(len(rows))
    if "type" in columns and not all(word[0].isdigit() for word in columns["type"]):  # dump_modify types labels
        columns["typelabel"] = columns.pop("type")
    return {name: x[order] if name in NAMES else x[order].astype(float) for name, x in columns.items()}


def _frame(
    file: File,
    columns: dict[str, np.ndarray],
    box: tuple[np.ndarray, np.ndarray, list[bool]],
    items: dict[str, float],
    style: str | None,
) -> Atoms:
    def vectors(pattern: str) -> np.ndarray | None:
        names = [pattern.format(axis) for axis in "xyz"]
        return np.column_stack([columns.pop(name) for name in names]) if set(names) <= columns.keys() else None

    cell, origin, pbc = box
    forms = {pattern: vectors(pattern) for pattern in ("{}u", "{}su", "{}", "{}s")}
    pattern, positions = next(((p, x) for p, x in forms.items() if x is not None), ("", None))
    if positions is None:
        raise ValueError("it has no positions; dump x y z")
    if "s" in pattern:
        positions = origin + positions @ cell
    if (images := vectors("i{}")) is not None and "u" not in pattern:
        positions = positions + images @ cell
    atoms = structure(_symbols(file, columns), positions, cell, pbc)

    energy, time = UNITS[style or "metal"]
    set_clock(atoms, int(items["TIMESTEP"]) if "TIMESTEP" in items else None)
    if "TIME" in items and style:
        set_clock(atoms, None, items["TIME"] * time)
    forces, velocities = vectors("f{}"), vectors("v{}")
    if style is None and (forces is not None or velocities is not None):
        file.note(
            "it does not state its units, and metal is assumed; for real units, use 'dump_modify units yes', or "
            "--properties.forces.unit kcal/mol/A and, for a spectrum, --temperature"
        )
    if "mass" in columns:
        atoms.set_masses(columns.pop("mass"))
    if velocities is not None:
        atoms.set_velocities(velocities / (time * units.fs))
    if "q" in columns:
        atoms.set_initial_charges(columns.pop("q"))
    atoms.arrays |= {name: x for name, x in columns.items() if name != "element"}
    return with_labels(atoms, "LAMMPS" if style else None, forces=None if forces is None else forces * energy)


def _symbols(file: File, columns: dict[str, np.ndarray]) -> list[str]:
    """Return each atom's symbol. LAMMPS calls every element C unless told, so several types of C are no names."""
    types, names = columns.get("type"), columns.get("element")
    if names is None or (set(names) == {"C"} and types is not None and (file.elements or np.ptp(types))):
        names = columns.get("typelabel")
    elif all(map(is_symbol, set(names))):
        return list(names)
    return symbols_of(file, types, None if names is None else names.tolist(), columns.get("mass"))
