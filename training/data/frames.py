"""Reading structures."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import ase.io
from ase import Atoms
from ase.outputs import all_outputs

Source: TypeAlias = str | os.PathLike[str] | Atoms | Iterable[str | os.PathLike[str] | Atoms]
"""A file that ASE reads, a structure, or several of either."""


class Frame(NamedTuple):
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


def read_frames(source: Source) -> list[Frame]:
    frames: list[Frame] = []
    for item in [source] if isinstance(source, str | os.PathLike | Atoms) else source:
        frames += [Frame(item, f"frame {len(frames)}")] if isinstance(item, Atoms) else _read_file(Path(item))
    if not frames:
        raise ValueError("no structures were given")
    return frames


def _read_file(path: Path) -> list[Frame]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    frames: list[Frame] = []
    try:
        for atoms in ase.io.iread(path, ":", do_not_split_by_at_sign=True):
            if not atoms.cell.any():  # ASE takes an all-zero Lattice for a periodic one.
                atoms.pbc = False
            frames.append(Frame(atoms, f"{path}, frame {len(frames)}"))
    except Exception as error:  # ASE's readers raise errors of every kind.
        raise ValueError(f"{path}, frame {len(frames)}: cannot be read ({type(error).__name__}: {error})") from error
    if not frames:
        raise ValueError(f"{path} holds no structures")
    return frames


def keys_found(frames: Iterable[Frame]) -> list[str]:
    return sorted({key for frame in frames for key, _ in frame.entries()})
