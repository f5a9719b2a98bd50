"""Dropping the frames that a trajectory has twice, because a restart went back to an earlier step."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from ase import Atoms

LONGEST_OVERLAP = 100
"""A restart that repeats more frames than this is not looked for. The step back to them is then a break."""

CHANCE = 1e-6
"""Equal frames are no repeats if rounded or resting coordinates would give them with more than this probability."""


def without_repeats(frames: Iterable[Atoms], dropped: list[int]) -> Iterator[tuple[int, Atoms]]:
    """Yield a copy of each frame with its index, but add the indices of repeated frames to `dropped` instead.

    Frames are repeats if they are exact copies of as many frames just before them, and a new frame follows. In a
    structure at rest, or in a strictly periodic motion, none does.
    """
    recent: deque[bytes] = deque(maxlen=LONGEST_OVERLAP)
    held: list[tuple[int, Atoms]] = []  # They equal recent frames, and wait for one that does not.
    for index, atoms in enumerate(frames):
        is_new = _key(atoms) not in recent
        if is_new and held and _are_repeats([_key(frame) for _, frame in held], list(recent)):
            dropped.extend(number for number, _ in held)
            held = []
        held.append((index, atoms.copy()))
        if is_new or len(held) > LONGEST_OVERLAP:
            recent.extend(_key(frame) for _, frame in held)
            yield from held
            held = []
    yield from held


def _key(atoms: Atoms) -> bytes:
    return atoms.positions.tobytes()


def _are_repeats(held: Sequence[bytes], recent: Sequence[bytes]) -> bool:
    if recent[-len(held) :] != held:
        return False
    coordinates = np.array([np.frombuffer(key) for key in recent])
    unchanged = (np.diff(coordinates, axis=0) == 0).sum(0)
    # A coordinate is taken to agree by chance as often as it has stood still, and once more.
    return bool(len(held) * np.log((unchanged + 1) / len(recent)).sum() < np.log(CHANCE))
