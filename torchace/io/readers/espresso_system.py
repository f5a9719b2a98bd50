"""The system that Quantum ESPRESSO's pw.x describes in its summary, and the structures that it prints later."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms, units

from .common import File, in_one_piece, structure
from .kinds import is_symbol, keep_isotopes, possible_symbols, symbols_of_kinds
from .text import numbers_in, rows_like, table, take

_SPECIES = re.compile(r"\s*(?P<name>\S+)\s+(?P<valence>\d+\.\d\d)\s*(?P<mass>\S+)\s+(?P<element>.*?)\s*\(\s*[\d.]+\)")
_ISOLATED = re.compile(r"Assuming isolated system|MAKOV-PAYNE CORRECTION|Total\+Makov-Payne")
_SLAB = re.compile(r"running with the 2D cutoff|Boundary Conditions: \w+-Slab-")
_FIELD = re.compile(
    r"\s*(?:E field amplitude \[Ha a\.u\.\]|Intensity \((?:Ry )?a\.u\.\)|field strength \(Ry/a\.u\.\))\s*[:=]\s*(\S+)"
)


@dataclass
class System:
    """The atoms of one run, at their latest positions in Å."""

    alat: float = 0.0  # pw.x's unit of length, in Å
    count: int = 0
    electrons: float | None = None
    species: dict[str, re.Match[str]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    positions: Any = None
    cell: Any = None
    pbc: tuple[bool, bool, bool] = (True, True, True)
    has_moved: bool = False

    def read_summary(self, line: str, lines: Iterator[str], file: File) -> None:
        """Take what a line says of the system. A relaxed cell gets a second summary, which has fewer digits."""
        title, _, text = (part.strip() for part in line.partition("="))
        if _ISOLATED.search(line):
            self.pbc = (False, False, False)
        elif _SLAB.search(line):
            self.pbc = (True, True, False)
        elif _states_field(line, lines):
            file.note("it was run in an electric field, which its energies and forces include")
        elif title == "number of electrons":
            self.electrons = numbers_in(text, count=1).item()
        elif self.has_moved:
            return
        elif title in ("lattice parameter (alat)", "celldm(1)"):
            self.alat = numbers_in(text, count=1).item() * units.Bohr or self.alat
        elif title == "number of atoms/cell":
            self.count = int(text)
        elif title.startswith("crystal axes:"):
            self.cell = _bracketed(take(lines, 3)) * self.alat
        elif re.match(r"atomic species\s+valence", title):
            found = map(_SPECIES.match, rows_like(lines, r"\s*\S"))
            self.species = {row["name"]: row for row in found if row}
        elif re.match(r"site n\..*\((alat|a_0) units\)", title):
            rows = take(lines, self.count)
            self.names = [row.partition("tau(")[0].split()[-1] for row in rows]
            self.positions = _bracketed(rows) * self.alat

    def read_card(self, line: str, lines: Iterator[str]) -> None:
        """Take the new cell or the new positions that follow a line CELL_PARAMETERS or ATOMIC_POSITIONS."""
        self.has_moved = True
        unit = units.Bohr if "bohr" in line else 1.0 if "angstrom" in line else self.alat
        if stated := re.search(r"alat\s*=\s*([\d.]+)", line):
            unit = float(stated[1]) * units.Bohr
        if line.startswith("CELL_PARAMETERS"):
            self.cell = table(take(lines, 3)) * unit
        else:
            positions = table(take(lines, self.count), 1)
            self.positions = positions @ self.cell if "crystal" in line else positions * unit

    @property
    def charge(self) -> float:
        """The total charge in e: the atoms' valences, less the electrons."""
        if self.electrons is None or not set(self.names) <= self.species.keys():
            return 0.0
        return round(sum(float(self.species[name]["valence"]) for name in self.names) - self.electrons, 2)

    def atoms(self, file: File, is_dynamics: bool) -> Atoms:
        """Return the structure. Only dynamics has its masses, since they are often placeholders otherwise."""
        if not self.names or self.cell is None or not self.alat:
            raise ValueError("its summary lacks the cell or the atoms")
        symbols = symbols_of_kinds([self._element(name) for name in self.names], file)
        atoms = structure(symbols, in_one_piece(self.positions, self.cell, self.pbc), self.cell, self.pbc)
        if is_dynamics and set(self.names) <= self.species.keys():
            keep_isotopes(atoms, [float(self.species[name]["mass"]) for name in self.names])
        return atoms

    def _element(self, name: str) -> str:
        """Return the symbol of a species, or else its name. Old pseudopotentials give two letters of any title."""
        stated = self.species[name]["element"].capitalize() if name in self.species else ""
        possible = possible_symbols(name)
        return stated if stated in possible or (is_symbol(stated) and not possible) else name


def _states_field(line: str, lines: Iterator[str]) -> bool:
    """Say whether a line, with any rows that follow it, states an electric field that is not zero."""
    if strength := _FIELD.match(line):
        return bool(float(strength[1]))
    if "cartesian system of reference" in line:  # efield_cart
        return bool(table(take(lines, 3), count=1).any())
    return bool(re.match(r"\s*field strength\s+=", line))  # ESM prints it only for a field, which may round to 0.00.


def _bracketed(rows: list[str]) -> np.ndarray:
    return table(row.rpartition("(")[2].replace(")", " ") for row in rows)
