"""Labelled frames, and batches of them."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchace import Graph, Property

from .frames import Frame
from .labels import read_label
from .targets import SYMMETRY_TOLERANCE, Target

BATCH_ATOMS = 128
"""Enough to fill the kernels' lanes, while a batch's design matrix stays small."""


class Batch(NamedTuple):
    graph: Graph
    labels: dict[str, Tensor]  # (atoms or structures, 3^rank), NaN where there is none


class Example(NamedTuple):
    frame: Frame
    labels: dict[str, np.ndarray]


class Dataset:
    """Frames with their labels. Neighbour lists are made batch by batch, and never kept."""

    def __init__(self, examples: Iterable[Example], targets: Sequence[Target], inputs: Collection[Property]) -> None:
        self.examples, self.targets, self.inputs = list(examples), targets, inputs

    @classmethod
    def from_frames(
        cls, frames: Iterable[Frame], targets: Sequence[Target], inputs: Collection[Property] = ()
    ) -> "Dataset":
        examples = []
        for frame in frames:
            with frame.blamed():  # A bad frame is reported now, and not minutes into a fit.
                Graph.from_atoms(frame.atoms, 1.0, inputs)
            examples.append(Example(frame, {target.property.name: read_label(frame, target) for target in targets}))
        return cls(examples, targets, inputs)

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:
        return self.examples[index]

    def sizes(self) -> np.ndarray:
        return np.array([len(example.frame.atoms) for example in self.examples])

    def labels(self, name: str) -> np.ndarray:
        return np.concatenate([example.labels[name] for example in self.examples])

    def count_labels(self, name: str) -> int:
        """The number of components that have a label."""
        return sum(int(np.isfinite(example.labels[name]).sum()) for example in self.examples)

    def describe(self, target: Target) -> str:
        """The target in words, with what is special about its labels here."""
        p, labels = target.property, self.labels(target.property.name)
        notes, known = [target.describe()], np.isfinite(labels).any(1)
        if not known.all():
            notes.append(f"{known.sum()} of {len(known)} {'atoms' if p.per_atom else 'frames'} are labelled")
        tensors = np.nan_to_num(labels).reshape(-1, *p.shape)
        images = [sign * tensors.transpose(0, *(axis + 1 for axis in order)) for order, sign in p.symmetries.items()]
        asymmetry = np.abs(tensors - np.mean(images, axis=0)).max()
        if asymmetry > SYMMETRY_TOLERANCE * np.abs(tensors).max():
            notes.append(f"symmetrised, which changes labels by up to {asymmetry:.2g}")
        return "; ".join(notes)

    def elements(self) -> set[str]:
        return {symbol for example in self.examples for symbol in example.frame.atoms.symbols.species()}

    def require_elements(self, known: Sequence[str]) -> None:
        for frame, _ in self.examples:
            if unknown := frame.atoms.symbols.species() - set(known):
                names = ", ".join(sorted(unknown))
                raise ValueError(f"{frame.origin}: unknown element {names}: the model only knows {', '.join(known)}")

    def subset(self, indices: Iterable[int]) -> "Dataset":
        return Dataset((self.examples[index] for index in indices), self.targets, self.inputs)

    def sample(self, atoms: int) -> "Dataset":
        """A fixed random choice of frames with about this many atoms in all, or every frame if they are fewer."""
        order = np.random.default_rng(0).permutation(len(self))
        return self.subset(np.sort(order[: np.searchsorted(np.cumsum(self.sizes()[order]), atoms) + 1]))

    def loader(
        self, cutoff: float, batch_size: int | None = None, shuffle: torch.Generator | None = None
    ) -> DataLoader:
        """Batches of `batch_size` frames, or by default of about BATCH_ATOMS atoms."""

        def collate(examples: Sequence[Example]) -> Batch:
            graph = Graph.from_atoms([example.frame.atoms for example in examples], cutoff, self.inputs)
            labels = {name: np.concatenate([e.labels[name] for e in examples]) for name in examples[0].labels}
            return Batch(graph, {name: torch.from_numpy(values) for name, values in labels.items()})

        return DataLoader(
            self,  # type: ignore[arg-type]
            batch_size=batch_size or max(1, round(BATCH_ATOMS / self.sizes().mean())),
            shuffle=shuffle is not None,
            collate_fn=collate,
            generator=shuffle or torch.Generator(),  # Otherwise a loader draws from the global random state.
        )
