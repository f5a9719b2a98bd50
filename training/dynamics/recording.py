"""Keeping a run in its trajectory, so that the same command goes on after a kill."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io import Trajectory
from ase.io.jsonio import encode

from .simulation import Simulation

FREE_TO_CHANGE = ("time", "max_uncertainty", "allow_extrapolation")
"""They decide where a run ends, and not which way it goes."""


def identity(simulation: Simulation, models: Sequence[Path]) -> dict[str, Any]:
    """All that decides a run's course, as plain data."""
    start = simulation.start
    arrays = [start.cell.array, start.pbc, *(start.arrays[key] for key in sorted(start.arrays))]
    structure = [np.ascontiguousarray(x).tobytes() for x in arrays] + [repr(sorted(start.info.items())).encode()]
    structure += [encode(constraint.todict()).encode() for constraint in start.constraints]
    files = [(path / "model.pt" if path.is_dir() else path).read_bytes() for path in models]
    settings = asdict(simulation.settings) | {"ensemble": simulation.settings.kind}
    options = {name: str(value) for name, value in settings.items() if name not in FREE_TO_CHANGE}
    return options | {"model": _digest(files), "structure": _digest(structure)}


def _digest(parts: Sequence[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def holds_frames_of(path: Path, own: dict[str, Any]) -> bool:
    """Whether the file has frames of the run with that identity. One that has anything else is refused."""
    if not path.exists() or not path.stat().st_size:
        return False
    ending = "add --overwrite to replace it, or choose another --out"
    try:
        with Trajectory(path) as trajectory:
            if not len(trajectory):
                return False
            other = trajectory.description or {}
            trajectory[-1]
    except Exception as error:  # A damaged file can fail in any way.
        raise ValueError(f"{path} exists, and cannot be read as a trajectory; {ending}") from error
    if "structure" not in other:
        raise ValueError(f"{path} exists, and is not from torchace md; {ending}")
    if changed := [name for name, value in own.items() if other.get(name) != value]:
        raise ValueError(f"{path} is from a run with another {changed[0].replace('_', '-')}; {ending}")
    return True


def recorded(simulation: Simulation, path: Path, own: dict[str, Any], resume: bool) -> Iterator[Atoms]:
    """All frames of the run: first those that the file has, and then new ones, each of which is written at once."""
    last = None
    if resume:
        with Trajectory(path) as trajectory:
            for last in trajectory:
                yield last
    frames = simulation.frames(last)
    first = next(frames, None)  # A run that cannot start leaves the file as it is.
    if first is None:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with Trajectory(path, "a" if resume else "w") as trajectory:
        trajectory.set_description(own)
        trajectory.write(first)
        yield first
        for frame in frames:
            trajectory.write(frame)
            yield frame
