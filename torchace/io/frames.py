"""Reading structures."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from ase import Atoms
from ase.outputs import all_outputs

from ..graph import total_charge
from .file_kinds import SEAL_KEY
from .names import SHARED_NAMES
from .readers.common import File
from .readers.cp2k import positions_file
from .readers.table import format_of, supported
from .supplements import Reading, as_cell, completed

Source: TypeAlias = str | os.PathLike[str] | Atoms | Iterable[str | os.PathLike[str] | Atoms]
"""A file, a folder of DeePMD, a structure, or several of those."""

CHARGES = ("total_charge", "charge")
"""The keys of a structure's charge, which a file may have in any letter case."""


class Frame(NamedTuple):
    """A structure with its labels, and where it came from, for messages about it."""

    atoms: Atoms
    origin: str  # such as "train.xyz, frame 17", counted from 0

    @property
    def source(self) -> str:
        """The file that it came from, or "the data" if it came from none."""
        return self.origin.rpartition(", ")[0] or "the data"

    def entries(self) -> list[tuple[str, Any]]:
        """Return every key and value that could be a label: the calculator's results, `info` and `arrays`."""
        places = getattr(self.atoms.calc, "results", {}), self.atoms.info, self.atoms.arrays
        return [(key, value) for place in places for key, value in place.items() if key not in ("numbers", "positions")]

    def is_per_atom(self, key: str) -> bool:
        """Return whether the entry under a key has one value for each atom."""
        if key in all_outputs and key in getattr(self.atoms.calc, "results", {}):
            return all_outputs[key].shapespec[:1] == ("natoms",)
        return key in self.atoms.arrays

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the frame's origin in front of any complaint about it."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.origin}: {error}") from None


def read_frames(source: Source, reading: Reading | None = None) -> list[Frame]:
    """Return all frames of a source, completed with what `reading` supplies. There must be at least one."""
    frames = list(iterate_frames(source, reading or Reading()))
    if not frames:
        raise ValueError("no structures were given")
    return frames


def iterate_frames(source: Source, reading: Reading) -> Iterator[Frame]:
    """Yield the frames of a source as they are read, completed with what `reading` supplies."""
    items = [source] if isinstance(source, str | os.PathLike | Atoms) else source
    cell = as_cell(reading.cell)
    given: dict[Path, Path] = {}
    for index, item in enumerate(items):
        if isinstance(item, Atoms):
            frames: Iterable[Frame] = [Frame(item, f"frame {index}")]
        else:
            path = positions_file(Path(item))
            if given.setdefault(path, Path(item)) != Path(item):  # The other file of a pair, which has been read.
                continue
            frames = _file_frames(File(path, reading.elements, cell is not None), cell)
        for frame in frames:
            with frame.blamed():
                atoms = completed(frame.atoms, reading, cell)
            yield frame._replace(atoms=atoms)


def _file_frames(file: File, cell: np.ndarray | None) -> Iterator[Frame]:
    if not file.path.exists():
        raise FileNotFoundError(f"{file.path} does not exist")
    kind, count = format_of(file), 0
    try:
        for atoms in kind.read(file):
            if not atoms.cell.any():  # ASE takes an all-zero Lattice for a periodic one.
                atoms.pbc = False
            if cell is not None and atoms.pbc.any() and not np.allclose(atoms.cell.array, cell, atol=1e-3):
                file.note("it has a cell of its own, which is kept in place of the one that was given")
            atoms.info = {key.lower() if key.lower() in CHARGES else key: x for key, x in atoms.info.items()}
            atoms.info.pop(SEAL_KEY, None)  # It is of the file, and not of its first frame.
            yield Frame(atoms, f"{file.path}, frame {count}")
            count += 1
    except Exception as error:  # The readers of other libraries raise errors of every kind.
        is_ours = type(error) in (ValueError, EOFError)
        if not (isinstance(error, EOFError) and kind.is_run and count):
            cause = error if is_ours else f"{type(error).__name__}: {error}"
            hint = f". {supported()}" if not is_ours and not count else ""
            raise ValueError(f"{file.path}, frame {count}: cannot be read as {kind.name} ({cause}){hint}") from error
        file.note(f"the run was cut off ({error}), so only its {count} finished steps were read")
    if not count:
        raise ValueError(f"{file.path} seems to be {kind.name}, but holds no structures")


def keys_found(frames: Iterable[Frame]) -> list[str]:
    """Return the keys of the frames' entries, sorted."""
    return sorted({key for frame in frames for key, _ in frame.entries()})


def namesakes(frames: Iterable[Frame]) -> set[str]:
    """Return the keys that are named like the dipole or the polarizability, but hold a scalar or a value per atom.

    They are custom properties under their own names.
    """
    tensors: set[str] = set()
    others: set[str] = set()
    for frame in frames:
        for key, value in frame.entries():
            if key.lower().removeprefix("ref_") in SHARED_NAMES:
                is_other = frame.is_per_atom(key) or np.size(value) == 1
                (others if is_other else tensors).add(key)
    return others - tensors


def with_shared_charge(reading: Reading, train: Sequence[Frame]) -> Reading:
    """Return the options for reading the other sets, with the charge that all training frames share, if any.

    The model will take that charge for frames without one.
    """
    charges = set()
    for frame in train:
        with frame.blamed():
            charges.add(total_charge(frame.atoms))
    if reading.total_charge is not None or len(charges) > 1 or charges == {0}:
        return reading
    return reading._replace(total_charge=charges.pop())
