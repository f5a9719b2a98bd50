"""CP2K's trajectories: PROJECT-pos-1.xyz, with PROJECT-frc-1.xyz, PROJECT-1.cell and PROJECT-1.restart beside it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units

from .common import File, set_clock, with_labels
from .restarts import Mark, latest, steps_go_back
from .text import numbers_in, table
from .xyz import XYZBlock, parsed, xyz_blocks

_KIND = re.compile(r"(?<![a-z])(pos|frc|vel)(?![a-z])(?!.*(?<![a-z])(pos|frc|vel)(?![a-z]))")
"""A file holds what the last of these words in its name says."""

_HEADER = re.compile(r"\s*i\s*=\s*(?P<step>\d+),(\s*time\s*=\s*(?P<time>\S+),)?\s*E\s*=\s*(?P<energy>\S+)")


def _beside(path: Path, kind: str) -> Path:
    return path.with_name(_KIND.sub(kind, path.name))


def positions_file(path: Path) -> Path:
    """Return the file of positions that belongs to one of forces or velocities, or else the path as it is."""
    positions = _beside(path, "pos") if path.name else path
    return positions if positions != path and positions.is_file() and _has_header(path) else path


def _has_header(path: Path) -> bool:
    return path.is_file() and any(map(_HEADER.match, File(path).head.splitlines()[1:2]))


class _Companion:
    """The entries of another file by step. It may have fewer or more steps than the positions."""

    def __init__(self, entries: Iterator[tuple[int, Any]]) -> None:
        self.entries = entries
        self.step, self.value = -1, None

    def at(self, step: int) -> Any:
        """Return the entry of a step. Each is given once, so joined runs that number their steps alike stay in line."""
        while self.step < step:
            self.step, self.value = next(self.entries, (2**62, None))
        if self.step != step:
            return None
        self.step = -1
        return self.value


def read(file: File) -> Iterator[Atoms]:
    """Yield the frames of a file of positions, with the forces, the cells and the charge from the files beside it."""
    if (kind := _KIND.search(file.path.name)) and kind[1] != "pos":
        what = {"frc": "forces", "vel": "velocities"}[kind[1]]
        raise ValueError(f"it holds {what}, and the positions {_beside(file.path, 'pos').name} are not beside it")
    force_file = _beside(file.path, "frc")
    cell_file = file.path.with_name(re.sub(r"-pos(-\d+)\.xyz.*", r"\1.cell", file.path.name))
    charge = _charge(cell_file.with_suffix(".restart"))
    has_forces, has_cells = (path != file.path and path.is_file() for path in (force_file, cell_file))
    forces = _Companion(_steps(File(force_file, is_quiet=True)) if has_forces else iter(()))
    cells = _Companion(latest(File(cell_file, is_quiet=True), _cells, _mark_of_cell) if has_cells else iter(()))
    if not has_cells and not file.has_cell:
        file.note("it has no cell, and is read as a cluster; if it is periodic, give --cell, or its PROJECT-1.cell")

    for step, block in _steps(file):
        atoms, header = parsed(block, file), _header(block)
        set_clock(atoms, step, float(header["time"]) if header["time"] else None)
        if has_cells:
            atoms.cell, atoms.pbc = _cell_at(cells, step, cell_file), True
        force = None
        if (own := forces.at(step)) is not None:
            if abs(float(_header(own)["energy"]) - float(header["energy"])) > 1e-7:
                raise ValueError(f"step {step} has another energy in {force_file.name}, so they are not of one run")
            force = table(own.rows, 1) * units.Hartree / units.Bohr
        elif has_forces:
            file.note(f"some steps have no forces in {force_file.name}")
        energy = float(header["energy"]) * units.Hartree
        yield with_labels(atoms, "CP2K", energy=energy, forces=force, total_charge=charge)


def _charge(restart_file: Path) -> int | None:
    """Return the keyword CHARGE of the section DFT, if there is a restart file. A trajectory itself has no charge."""
    section = ""
    for words in (line.upper().split() for line in (File(restart_file).lines() if restart_file.is_file() else ())):
        if words and words[0].startswith("&"):  # CP2K writes a section's keywords before its subsections.
            section = words[0]
        elif section == "&DFT" and len(words) == 2 and words[0] == "CHARGE":
            return int(words[1]) or None
    return None


def _header(block: XYZBlock) -> re.Match[str]:
    if not (found := _HEADER.match(block.comment)):
        raise ValueError(f"expected CP2K's 'i = ..., E = ...', but found {block.comment.strip()[:40]!r}")
    return found


def _steps(file: File) -> Iterator[tuple[int, XYZBlock]]:
    """Return the frames with their steps. A job may have been killed between two files, so each is mended alone."""
    if steps_go_back(file.path, r"i\s*=\s*(\d+),"):
        return latest(file, _all_steps, _mark_of_block)
    return _all_steps(file)


def _all_steps(file: File) -> Iterator[tuple[int, XYZBlock]]:
    for block in xyz_blocks(file.lines()):
        yield int(_header(block)["step"]), block


def _mark_of_block(entry: tuple[int, XYZBlock]) -> Mark:
    step, block = entry
    return Mark(step, len(block.rows), _header(block)["energy"])


def _mark_of_cell(entry: tuple[int, np.ndarray]) -> Mark:
    """Return a mark that equals no other, since independent runs may well have the same cell."""
    return Mark(entry[0], None, object())


def _cells(file: File) -> Iterator[tuple[int, np.ndarray]]:
    for line in file.whole_lines():
        if line.strip() and not line.lstrip().startswith("#"):
            values = numbers_in(line, count=11)  # The step, the time, and the three vectors in Å.
            yield int(values[0]), values[2:].reshape(3, 3)


def _cell_at(cells: _Companion, step: int, path: Path) -> np.ndarray:
    if (cell := cells.at(step)) is None:
        raise EOFError(f"{path.name} lacks step {step}")
    return cell
