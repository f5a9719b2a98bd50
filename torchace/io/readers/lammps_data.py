"""LAMMPS's data files, which `read_data` reads and `write_data` writes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms, units

from .common import File, structure
from .kinds import is_symbol
from .lammps_types import UNITS, checked_units, symbols_of
from .text import numbers_in, table

HEADER = (r"^[ \t]*\d+[ \t]+atoms[ \t]*(#|$)", r"^[-+.\deE \t]+(xlo\s+xhi|avec)\b")
"""A data file has these two lines, in either order."""

STYLES = {
    "atomic": "id type x y z",
    "charge": "id type q x y z",
    "molecular": "id molecule type x y z",
    "bond": "id molecule type x y z",
    "angle": "id molecule type x y z",
    "full": "id molecule type q x y z",
    "dipole": "id type q x y z mux muy muz",
    "spin": "id type x y z spx spy spz sp",
    "hybrid": "id type x y z",
}
"""The columns of the section Atoms. Three image flags may follow, and in a hybrid style, its sub-styles' columns."""


@dataclass
class _Section:
    """The lines under one title, without their comments, and those comments."""

    hint: str = ""  # the comment of the title
    rows: list[str] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)


def read(file: File) -> Iterator[Atoms]:
    """Yield the one structure. The file does not say which axes are periodic, so all are."""
    lines = file.lines()
    title = next(lines)
    sections = _sections(lines)
    header = _header(sections[""].rows)
    count, type_count = (int(header.get(name, [0])[0]) for name in ("atoms", "atom types"))
    rows = sections.get("Atoms", _Section()).rows
    if len(rows) != count or not count:
        raise ValueError(f"its header has {count} atoms, and its section Atoms has {len(rows)}")

    labels = {row.split()[1]: int(row.split()[0]) for row in sections.get("Atom Type Labels", _Section()).rows}
    type_of = {str(number): number for number in range(1, type_count + 1)} | labels
    columns = _columns(sections["Atoms"], type_of, has_bonds=bool(header.get("bonds", [0])[0]))
    types = np.array([type_of[word] for word in columns["type"]])
    masses, names = _by_type(sections.get("Masses", _Section()), type_of, labels)
    own_masses = np.array([masses[kind] for kind in types]) if masses.keys() >= set(types) else None
    own_names = [names[kind] for kind in types] if names.keys() >= set(types) else None

    def vectors(*keys: str) -> np.ndarray:
        return table(map(" ".join, zip(*(columns[key] for key in keys), strict=True)), count=len(keys))

    cell = _cell(header)
    positions = vectors("x", "y", "z") + (vectors("ix", "iy", "iz") @ cell if "ix" in columns else 0)
    atoms = structure(symbols_of(file, types, own_names, own_masses), positions, cell)
    if own_masses is not None:
        atoms.set_masses(own_masses)
    if "q" in columns:
        atoms.set_initial_charges(vectors("q")[:, 0])
    if "sp" in columns:
        directions = vectors("spx", "spy", "spz")
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        atoms.set_initial_magnetic_moments(vectors("sp") * directions / np.where(lengths, lengths, 1))
    stated = re.search(r"units\s*=\s*(\w+)", title)
    style = checked_units(stated[1]) if stated else None
    if "Velocities" in sections:
        atoms.set_velocities(_velocities(file, sections["Velocities"].rows, columns["id"], style))
    yield atoms


def _sections(lines: Iterator[str]) -> dict[str, _Section]:
    """Return the sections by title, and the header under the empty title."""
    section = _Section()
    sections = {"": section}
    for line in lines:
        text, _, comment = (part.strip() for part in line.partition("#"))
        if re.fullmatch(r"[A-Z][A-Za-z]+(\s+[A-Z][a-z]+)*|BondBond13 Coeffs", text):
            section = sections[" ".join(text.split())] = _Section(comment)
        elif text:
            section.rows.append(text)
            section.comments.append(comment)
    return sections


def _header(rows: list[str]) -> dict[str, np.ndarray]:
    """Return the numbers of each line by the words that follow them."""
    found = (re.fullmatch(r"([-+.\deE\s]+)\s([a-z].*)", row) for row in rows)
    return {" ".join(row[2].split()): numbers_in(row[1]) for row in found if row}


def _cell(header: dict[str, np.ndarray]) -> np.ndarray:
    if "avec" in header:
        return np.array([header.get(f"{name}vec", axis) for name, axis in zip("abc", np.eye(3), strict=True)])
    if missing := [axis for axis in "xyz" if len(header.get(f"{axis}lo {axis}hi", ())) != 2]:
        raise ValueError(f"its header lacks the two numbers of '{missing[0]}lo {missing[0]}hi'")
    x, y, z = (np.diff(header[f"{axis}lo {axis}hi"]).item() for axis in "xyz")
    xy, xz, yz = header.get("xy xz yz", np.zeros(3))
    return np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]])


def _columns(atoms: _Section, type_of: dict[str, int], has_bonds: bool) -> dict[str, list[str]]:
    """Return the words of the section Atoms by column, in the order of the atoms' ids."""
    rows = sorted((row.split() for row in atoms.rows), key=lambda row: int(row[0]))
    if len({len(row) for row in rows}) > 1:
        raise ValueError("the lines of its section Atoms have different numbers of columns")
    style = (atoms.hint.split() or [""])[0].partition("/")[0]
    if style not in STYLES:
        style = _guessed_style(rows, type_of, has_bonds, style)
    if not (names := _names(style, rows, type_of)):
        raise ValueError(f"its atoms do not fit the style {style}, with the columns '{STYLES[style]}' and its types")
    return {name: [row[k] for row in rows] for k, name in enumerate(names)}


def _names(style: str, rows: list[list[str]], type_of: dict[str, int]) -> list[str] | None:
    """Return the names of the columns if the rows can be of a style."""
    names = STYLES[style].split()
    has_flags = len(rows[0]) == len(names) + 3 and style != "hybrid"
    if len(rows[0]) < len(names) or (len(rows[0]) > len(names) and not has_flags and style != "hybrid"):
        return None
    names += ["ix", "iy", "iz"] * has_flags
    whole = [k for k, name in enumerate(names) if name in ("molecule", "ix", "iy", "iz")]
    fits = all(row[names.index("type")] in type_of and all(row[k].lstrip("-").isdigit() for k in whole) for row in rows)
    return names if fits else None


def _guessed_style(rows: list[list[str]], type_of: dict[str, int], has_bonds: bool, hint: str) -> str:
    """Return the one usual style that the rows fit. Only molecules have bonds."""
    usual = ("molecular", "full") if has_bonds else ("atomic", "charge", "molecular", "full")
    fitting = [style for style in usual if _names(style, rows, type_of)]
    if len(fitting) != 1 or hint in ("sphere", "ellipsoid", "body", "dpd", "mdpd", "peri", "template"):
        raise ValueError(
            f"its atom style is {' or '.join(fitting) if len(fitting) > 1 else hint or 'not known'}; state it as in "
            f"'Atoms # full', as one of {', '.join(STYLES)}"
        )
    return fitting[0]


def _by_type(
    section: _Section, type_of: dict[str, int], labels: dict[str, int]
) -> tuple[dict[int, float], dict[int, str]]:
    """Return the masses and the names of the types. Many programs put the symbol in a comment behind the mass."""
    masses, names = {}, {}
    for row, comment in zip(section.rows, section.comments, strict=True):
        if (kind := type_of.get(row.split()[0])) is None:
            raise ValueError(f"its section Masses has the unknown type {row.split()[0]!r}")
        masses[kind] = numbers_in(row, 1, 1).item()
        if is_symbol(comment) and comment.istitle():
            names[kind] = comment
    return masses, names | {kind: label for label, kind in labels.items()}


def _velocities(file: File, rows: list[str], ids: list[str], style: str | None) -> np.ndarray:
    """Return the velocities in ASE's units and in the order of the ids."""
    values = table(rows, count=4)
    values = values[np.argsort(values[:, 0])]
    if not np.array_equal(values[:, 0], np.array(ids, float)):
        raise ValueError("its section Velocities does not have one line for each atom")
    if style is None and values[:, 1:].any():
        file.note("its velocities are taken in metal units; for real units, add 'units = real' to its first line")
    return values[:, 1:] / (UNITS[style or "metal"][1] * units.fs)
