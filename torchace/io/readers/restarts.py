"""Trajectories in which a restarted job repeats some steps of the job before it.

A job goes on from its last restart file, which is older than its last frame, and appends to the same trajectory. The
later job's frames then supersede the earlier job's. Such a file is read twice, so that no frames need to be held.

Files are also joined from independent runs, and collect single structures. Those lose nothing: a restart must go back
to a step of an evenly spaced run of the same atoms, and go on at the same pace. If it goes back to the very first step,
it must also have the same frames.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

from ase import Atoms

from .common import File
from .text import open_text

Entry = TypeVar("Entry")
Reader = Callable[[File], Iterator[Atoms]]

CHUNK = 1 << 20
"""The number of characters that are searched at a time."""

LONGEST_MATCH = 200


class Mark(NamedTuple):
    """What is compared of one entry of a trajectory."""

    step: int | None
    system: Hashable  # It is equal for the same atoms.
    state: Hashable  # It is equal for the same structure.


@dataclass
class _EvenRun:
    """An evenly spaced series of steps, as the ranges of the file's entries that hold it."""

    opening: list[Mark]  # its first two entries
    steps: range
    held: list[range] = field(default_factory=list)

    def is_restarted_by(self, mark: Mark, following: Mark | None) -> bool:
        """Say whether an entry, with the one that follows it, repeats steps of this run."""
        if mark.step is None or mark.step not in self.steps or mark.system != self.opening[0].system:
            return False
        if mark.step == self.steps[0]:
            return [mark, following][: len(self.opening)] == self.opening
        return following is None or following.step == mark.step + self.steps.step

    def cut_at(self, step: int) -> list[range]:
        """Remove the steps from this one on, and return the entries that held them."""
        count, removed = len(self.steps) - self.steps.index(step), []
        while count:
            last = self.held.pop()
            removed.append(last[-count:])
            if kept := last[:-count]:
                self.held.append(kept)
            count -= len(removed[-1])
        self.steps = self.steps[: self.steps.index(step)]
        return removed

    def takes(self, mark: Mark, index: int) -> bool:
        """Add an entry if it is the next step of this run, and say whether it was."""
        if mark.step is None or mark.system != self.opening[0].system:
            return False
        if len(self.opening) == len(self.steps) == 1 and mark.step > self.steps[0]:
            self.opening.append(mark)
            self.steps = range(self.steps[0], mark.step, mark.step - self.steps[0])
        if mark.step != self.steps.start + len(self.steps) * self.steps.step:
            return False
        self.steps = range(self.steps.start, mark.step + 1, self.steps.step)
        joins = self.held and self.held[-1].stop == index
        self.held.append(range(self.held.pop().start if joins else index, index + 1))
        return True


def superseded(marks: Iterable[Mark]) -> list[range]:
    """Return the indices of the entries that a later job has repeated or abandoned."""
    dropped: list[range] = []
    run = None
    for index, (mark, following) in enumerate(pairwise(chain(marks, [None]))):
        assert mark is not None
        if run and mark.step is not None and run.is_restarted_by(mark, following):
            dropped += run.cut_at(mark.step)
        if not (run and run.takes(mark, index)):
            run = (
                None
                if mark.step is None
                else _EvenRun([mark], range(mark.step, mark.step + 1), [range(index, index + 1)])
            )
    return dropped


def latest(file: File, read: Callable[[File], Iterator[Entry]], mark: Callable[[Entry], Mark]) -> Iterator[Entry]:
    """Yield the entries that `read` finds in a file, without those that a restart has superseded."""

    def marks() -> Iterator[Mark]:
        with suppress(EOFError, ValueError):  # The second pass reports it, with the number of its frame.
            yield from map(mark, read(replace(file, is_quiet=True)))

    dropped = superseded(marks())
    if count := sum(map(len, dropped)):
        file.note(f"it was restarted from earlier steps, so {count} frames give way to those of the later job")
    for index, entry in enumerate(read(file)):
        if not any(index in each for each in dropped):
            yield entry


def steps_go_back(path: Path, pattern: str) -> bool:
    """Say whether the numbers that a pattern captures in a file ever fail to rise. It is far faster than parsing."""
    last, rest = -1, ""
    with suppress(EOFError), open_text(path) as text:
        while chunk := text.read(CHUNK):
            chunk, end = rest + chunk + text.readline(), 0
            for found in re.finditer(pattern, chunk):
                if int(found[1]) <= last:
                    return True
                last, end = int(found[1]), found.end()
            rest = chunk[end:][-LONGEST_MATCH:]
    return False


def restartable(read: Reader, pattern: str) -> Reader:
    """Return a reader that leaves out superseded frames. The `pattern` captures the number of each step in the text."""

    def read_latest(file: File) -> Iterator[Atoms]:
        return latest(file, read, _mark_of_frame) if steps_go_back(file.path, pattern) else read(file)

    return read_latest


def _mark_of_frame(atoms: Atoms) -> Mark:
    state = hash((atoms.positions.tobytes(), atoms.cell.array.tobytes()))
    return Mark(atoms.info.get("step"), hash(atoms.numbers.tobytes()), state)
