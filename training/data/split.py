"""Holding frames out of a fit without taking away what only they can teach."""

from collections import Counter

import numpy as np

from torchace.neighbours import is_lone_atom
from torchace.runtime.domain import BOND_RANGE

from .dataset import Dataset, Example


class Lessons:
    """Tells which frames a fit can do without.

    A lesson is an element, or a target's label on an element. A frame can be spared if all its lessons are in another
    frame too. A lone atom can never be.
    """

    def __init__(self, data: Dataset) -> None:
        self.lone = [is_lone_atom(example.frame.atoms, BOND_RANGE) for example in data.examples]
        self.taught = [set() if lone else _taught(e) for e, lone in zip(data.examples, self.lone, strict=True)]
        self.counts = Counter(lesson for lessons in self.taught for lesson in lessons)

    def can_spare(self, frame: int) -> bool:
        """Return whether the other frames teach all that the frame with this index does."""
        return not self.lone[frame] and all(self.counts[lesson] > 1 for lesson in self.taught[frame])

    def remove(self, frame: int) -> None:
        """Count the frame with this index as held out."""
        self.counts.subtract(self.taught[frame])


def _taught(example: Example) -> set[tuple[str, int]]:
    numbers = example.frame.atoms.numbers
    lessons = {("", number) for number in numbers.tolist()}
    for name, label in example.labels.items():
        labelled = np.broadcast_to(np.isfinite(label).any(1), numbers.shape)
        lessons |= {(name, number) for number in numbers[labelled].tolist()}
    return lessons


def split_off(data: Dataset, fraction: float, seed: int) -> tuple[Dataset, Dataset]:
    """Return the frames to fit, and a random `fraction` of them that is held out for validation."""
    lessons = Lessons(data)
    held_out: list[int] = []
    for frame in np.random.default_rng(seed).permutation(len(data)).tolist():
        if len(held_out) < max(1, round(fraction * len(data))) and lessons.can_spare(frame):
            lessons.remove(frame)
            held_out.append(frame)
    if not held_out:
        raise ValueError(
            f"with {len(data)} in all, no frames can be held out for validation: each is a lone atom, or the only one "
            "with some element or label; give --valid FILE"
        )
    return data.subset(sorted(set(range(len(data))) - set(held_out))), data.subset(sorted(held_out))


def covering_sample(data: Dataset, atoms: int, every_element: bool = True) -> Dataset:
    """Return frames with about this many atoms, and besides one with each target's labels and with each element."""
    examples = data.sample(atoms).examples

    def kinds(example: Example) -> set[str]:
        labelled = {name for name, label in example.labels.items() if np.isfinite(label).any()}
        return labelled | example.frame.atoms.symbols.species() if every_element else labelled

    seen = set[str]().union(*map(kinds, examples))
    for example in data.examples:
        if new := kinds(example) - seen:
            examples.append(example)
            seen |= new
    return Dataset(examples, data.targets, data.inputs)
