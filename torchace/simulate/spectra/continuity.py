"""The steps of a trajectory, without those in which another run or another order of atoms begins."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ...clock import evenly_spaced
from ...steps import Step, have_same_atoms, step_between
from .repeats import without_repeats

FEWEST_FRAMES = 16

WINDOW, USUAL_RANK, LEAP = 16, 4, 5.0
"""A step is a break if an element moves LEAP times as far as in the USUAL_RANK-th longest within WINDOW steps."""

ROUNDING = 0.02
"""No smaller move than this, in Å, is a break, since some files round their positions to half of this."""

LONG_MOVE, HIGHEST_ENERGY = 0.7, 5.0
"""An atom that moves this far in Å, with a kinetic energy of this much in eV, is not the same atom."""

MOST_BREAKS = 0.1
"""A trajectory is refused if more than this share of its steps are breaks."""


class Interval(NamedTuple):
    """Two consecutive frames, in which no atom jumps across the cell, and the step between them."""

    first: Atoms
    second: Atoms
    step: Step
    frame: int  # the index of the second in the trajectory


def intervals(frames: Iterable[Atoms], timestep: float) -> Iterator[Interval]:
    """Yield each frame with the next. Breaks and repeated frames are left out, with a warning.

    Within an unbroken stretch, each interval's `first` is the very object that was the last one's `second`.

    Args:
        frames: The trajectory.
        timestep: The time between two frames, in ASE's unit.
    """
    breaks, repeats, count = list[int](), list[int](), 0
    for interval, is_unusual in _judged(_unwrapped(without_repeats(evenly_spaced(frames), repeats))):
        count += 1
        if is_unusual or _is_too_fast(interval, timestep):
            breaks.append(interval.frame)
        else:
            yield interval
    if count + 1 < FEWEST_FRAMES:
        raise ValueError(f"{count + bool(count)} frames are too few for a spectrum, which takes thousands")
    if repeats:
        warnings.warn(
            f"the trajectory repeats earlier frames at frame {_listed(repeats)}, as restarts do; the spectrum leaves "
            "out those copies",
            stacklevel=4,
        )
    if not breaks:
        return
    finding = f"the atoms jump at frame {_listed(breaks)}, as if runs were joined or the atoms reordered"
    if len(breaks) > MOST_BREAKS * count:
        raise ValueError(f"{finding}; a spectrum needs one unbroken run, with the atoms in one order")
    warnings.warn(f"{finding}; the spectrum leaves out those steps. Give separate runs as separate files", stacklevel=4)


def _listed(indices: Sequence[int]) -> str:
    return ", ".join(map(str, indices[:5])) + (f" and {len(indices) - 5} more" if len(indices) > 5 else "")


def _unwrapped(frames: Iterable[tuple[int, Atoms]]) -> Iterator[Interval]:
    """Yield the intervals between numbered frames, whose atoms are moved in place to the images nearest the last."""
    last = None
    for index, atoms in frames:
        if last is not None:
            if not have_same_atoms(last, atoms):
                raise ValueError(
                    f"frame {index} has other atoms than the one before it, another order of them or other boundaries, "
                    "so this is no trajectory"
                )
            step = step_between(last, atoms)
            if atoms.pbc.any():
                atoms.positions = step.applied_to(last.positions)
            yield Interval(last, atoms, step, index)
        last = atoms


def _judged(given: Iterable[Interval]) -> Iterator[tuple[Interval, bool]]:
    """Yield each interval, and whether it is far longer than those before and after it."""
    waiting: deque[tuple[Interval, np.ndarray]] = deque()
    nearby: deque[np.ndarray] = deque(maxlen=2 * WINDOW + 1)
    for interval in chain(given, [None]):
        if interval is not None:
            nearby.append(_longest_moves(interval))
            waiting.append((interval, nearby[-1]))
        while len(waiting) > (0 if interval is None else WINDOW):
            oldest, longest = waiting.popleft()
            usual = np.sort(nearby, axis=0)[-min(USUAL_RANK, len(nearby))]
            yield oldest, bool((longest > np.maximum(LEAP * usual, ROUNDING)).any())


def _longest_moves(interval: Interval) -> np.ndarray:
    """Return the longest move of each element, in Å. Heavy atoms show a break that the speed of hydrogen would hide."""
    elements, species = np.unique(interval.first.numbers, return_inverse=True)
    longest = np.zeros(len(elements))
    np.maximum.at(longest, species, np.linalg.norm(interval.step.moves, axis=1))
    return longest


def _is_too_fast(interval: Interval, timestep: float) -> bool:
    """Tell the breaks that are no exception, as in a file that has its atoms in another order in every frame."""
    lengths = np.linalg.norm(interval.step.moves, axis=1)
    energies = interval.first.get_masses() * (lengths / timestep) ** 2 / 2
    return bool(((lengths > LONG_MOVE) & (energies > HIGHEST_ENERGY)).any())
