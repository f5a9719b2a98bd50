"""Reading structures."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import ase.db
import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import get_compression
from ase.outputs import all_outputs

from torchace import ACE
from torchace.graph import stated_charge, total_charge
from torchace.model.domain import training_charge

from .deepmd import read_deepmd
from .formats import read_cfg, read_runner, read_xyz
from .text import clean_lines

Source: TypeAlias = str | os.PathLike[str] | Atoms | Iterable[str | os.PathLike[str] | Atoms]
"""A file, a folder of DeePMD, a structure, or several of those."""


class Frame(NamedTuple):
    """A structure with its labels, and where it came from, for messages about it."""

    atoms: Atoms
    origin: str  # such as "train.xyz, frame 17", counted from 0

    def entries(self) -> list[tuple[str, Any]]:
        """Every key and value that could be a label: the calculator's results, `info` and `arrays`."""
        places = getattr(self.atoms.calc, "results", {}), self.atoms.info, self.atoms.arrays
        return [(key, value) for place in places for key, value in place.items() if key not in ("numbers", "positions")]

    def is_per_atom(self, key: str) -> bool:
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


class Reading(NamedTuple):
    """What some files leave unsaid."""

    elements: Sequence[str] = ()  # for integer types
    total_charge: float | None = None  # for frames without one


def reading_options(model: ACE, elements: Sequence[str] | None = None, total_charge: float | None = None) -> Reading:
    """Those of the model's training, unless others are given."""
    trained = Reading(**model.metadata.get("reading", {}))
    only = model.elements if len(model.elements) == 1 else ()
    return Reading(
        elements or trained.elements or only,
        (training_charge(model.metadata) or None) if total_charge is None else total_charge,
    )


def read_frames(source: Source, reading: Reading | None = None) -> list[Frame]:
    frames = list(iterate_frames(source, reading or Reading()))
    if not frames:
        raise ValueError("no structures were given")
    return frames


def iterate_frames(source: Source, reading: Reading) -> Iterator[Frame]:
    items = [source] if isinstance(source, str | os.PathLike | Atoms) else source
    for index, item in enumerate(items):
        frames = [Frame(item, f"frame {index}")] if isinstance(item, Atoms) else _file_frames(Path(item), reading)
        for frame in frames:
            if reading.total_charge is not None and stated_charge(frame.atoms) is None:
                frame = frame._replace(atoms=copy(frame.atoms))  # The caller's own structure stays as it is.
                frame.atoms.info = frame.atoms.info | {"total_charge": reading.total_charge}
            yield frame


def _file_frames(path: Path, reading: Reading) -> Iterator[Frame]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    count = 0
    try:
        for atoms in _structures(path, reading.elements):
            if not atoms.cell.any():  # ASE takes an all-zero Lattice for a periodic one.
                atoms.pbc = False
            atoms.info = {"total_charge" if key.lower() == "total_charge" else key: x for key, x in atoms.info.items()}
            yield Frame(atoms, f"{path}, frame {count}")
            count += 1
    except Exception as error:  # ASE's readers raise errors of every kind.
        cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise ValueError(f"{path}, frame {count}: cannot be read ({cause})") from error
    if not count:
        raise ValueError(f"{path} holds no structures")


def _structures(path: Path, elements: Sequence[str]) -> Iterator[Atoms]:
    """The text formats are told by their first word, whatever the file is called."""
    if path.is_dir() and not (path / "metadata.json").exists():
        return read_deepmd(path, elements)
    words = [] if path.is_dir() else [line.split() for line in islice(clean_lines(path), 50)]
    first = next((line for line in words if line and not line[0].startswith("#")), [""])
    suffix = Path(get_compression(path.name)[0]).suffix.lower()
    if first[0] == "BEGIN_CFG":
        return read_cfg(clean_lines(path), elements)
    if first[0] == "begin":
        return read_runner(clean_lines(path))
    if suffix in (".xyz", ".extxyz") or (
        first[0].isdigit() and any("properties=" in word.lower() for word in chain(*words[:3]))
    ):
        return read_xyz(clean_lines(path))
    if suffix in (".db", ".json", ".aselmdb"):
        return _database_rows(path)
    return ase.io.iread(path, ":", do_not_split_by_at_sign=True)


def _database_rows(path: Path) -> Iterator[Atoms]:
    """A row's own keys and its data become `info`, or `arrays` if they are arrays with an entry for each atom."""
    for row in ase.db.connect(path).select():
        atoms = row.toatoms()
        for key, value in (row.key_value_pairs | dict(row.data)).items():
            shape = np.shape(value) if isinstance(value, np.ndarray) else ()
            per_atom = shape[:1] == (len(atoms),) and (set(shape) != {3} and shape != (9,))
            if per_atom:
                atoms.arrays[key] = value
            else:
                atoms.info[key] = value
        yield atoms


def keys_found(frames: Iterable[Frame]) -> list[str]:
    return sorted({key for frame in frames for key, _ in frame.entries()})


def with_shared_charge(reading: Reading, train: Sequence[Frame]) -> Reading:
    """For the other sets: if all training frames have one charge, the model will take that for frames without one."""
    charges = set()
    for frame in train:
        with frame.blamed():
            charges.add(total_charge(frame.atoms))
    if reading.total_charge is not None or len(charges) > 1 or charges == {0}:
        return reading
    return reading._replace(total_charge=charges.pop())
