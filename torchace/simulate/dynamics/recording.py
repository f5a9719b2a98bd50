"""Keeping a run in its trajectory, so that the same command goes on after a kill."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io import Trajectory
from ase.io.jsonio import encode

from ...io.file_kinds import FileKind, digest_of
from ...io.interrupts import uninterrupted
from ...io.locks import OutputError
from ...io.safe_write import is_own, replacing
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
    return options | {"model": digest_of(*files), "structure": digest_of(*structure)}


def _is_trajectory(path: Path) -> bool:
    with Trajectory(path) as trajectory:
        return not len(trajectory) or {"structure", "model"} <= set(trajectory.description)


TRAJECTORY = FileKind("a trajectory of torchace md", _is_trajectory)


def whole_frames(path: Path, own: dict[str, Any], steps_per_frame: int) -> int:
    """Return how many frames the file has of the run with that identity. A file of anything else is refused."""
    if not path.exists() or not path.stat().st_size:
        return 0
    ending = "add --overwrite, or choose another --out"
    if not is_own(path, TRAJECTORY):
        raise OutputError(f"{path} exists, and is not from torchace md, or is damaged; {ending}")
    with Trajectory(path) as trajectory:
        if not (count := len(trajectory)):
            return 0
        if changed := [name for name, value in own.items() if trajectory.description.get(name) != value]:
            raise OutputError(f"{path} is from a run with another {changed[0].replace('_', '-')}; {ending}")
        last = None
        while count and (last := _readable(trajectory, count - 1)) is None:  # The file was cut off.
            count -= 1
        if last is not None and not last.info:  # An earlier release was interrupted within this frame.
            count -= 1
            last = _readable(trajectory, count - 1)
    if count and (last is None or last.info.get("step") != (count - 1) * steps_per_frame):
        raise OutputError(f"{path} has frames that are not from its run; {ending}")
    return count


def _readable(trajectory: Any, index: int) -> Atoms | None:
    try:
        return trajectory[index]
    except Exception:  # A damaged frame can fail in any way.
        return None


def recorded(
    simulation: Simulation, path: Path, own: dict[str, Any], kept: int, make_room: Callable[[], None]
) -> Generator[Atoms, None, None]:
    """Yield all frames of the run: first those that the file has, and then new ones, each once it is written.

    Args:
        own: The run's identity.
        kept: How many of the file's frames to go on from.
        make_room: Clears away an earlier run. It is called only once this one has been able to start.
    """
    if kept:
        with Trajectory(path) as trajectory:
            if len(trajectory) > kept:
                _write_anew(path, own, trajectory[:kept])
        with Trajectory(path) as trajectory:
            yield from trajectory
            repeated = (kept - 1) % simulation.restart_interval
            frames: Iterator[Atoms] = islice(simulation.frames(trajectory[kept - 1 - repeated]), repeated, None)
    else:
        frames = simulation.frames()
        first = next(frames)
        make_room()
        _write_anew(path, own, [first])
        yield first
    with Trajectory(path, "a") as trajectory:
        for frame in frames:
            _append(trajectory, frame)
            yield frame


def _write_anew(path: Path, own: dict[str, Any], frames: Iterable[Atoms]) -> None:
    """A link stays, and leads to the new file, so that a large trajectory can be kept on another disk."""
    with replacing(path.resolve(), TRAJECTORY) as temporary, Trajectory(temporary, "w") as trajectory:
        trajectory.set_description(own)
        for frame in frames:
            _append(trajectory, frame)


def _append(trajectory: Any, frame: Atoms) -> None:
    """ASE counts a frame only after all its bytes, so a kill does no harm. But on closing it counts half a frame."""
    with uninterrupted():
        try:
            trajectory.write(frame)
        except BaseException:
            trajectory.backend.data.clear()
            raise
