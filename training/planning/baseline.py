"""Δ-learning: the terms that a fit holds as they are, and the part of the labels that they leave to the expansion."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from ase import Atoms

from torchace import ACE, Graph, ModelConfig, Property, Term
from torchace.io.frames import Frame

from ..data.dataset import BATCH_ATOMS, Dataset, Example, joined
from ..objective.errors import Comparison, comparison_of

Shares = dict[str, np.ndarray]
"""The terms' shares in one frame's labels, by target, each in the shape of its label."""


class Baseline:
    """The sum of the terms that a user has given to a fit. Without any terms it leaves all labels as they are.

    The shares are predicted by a model whose expansion is zero, so the responses are those that the fitted model will
    give. A term of infinite range may see the expansion's edges, so the methods take the expansion's `cutoff`, in Å.
    Each share is predicted once.

    Args:
        terms: The terms, which the baseline keeps.
        config: The elements and the inputs that the terms may meet.
        properties: The properties in which they may have a share, with the responses that are fitted.
    """

    def __init__(
        self, terms: Sequence[Term] = (), config: ModelConfig | None = None, properties: Sequence[Property] = ()
    ) -> None:
        self.terms, self._config, self._properties = list(terms), config or ModelConfig(), list(properties)
        self._models: dict[tuple[float, ...], tuple[ACE, ACE]] = {}
        self._shares: dict[tuple[int, tuple[float, ...]], tuple[Frame, Shares]] = {}

    def remainder(self, data: Dataset, cutoff: float) -> Dataset:
        """Return the data with the terms' shares taken from the labels."""
        return self._shifted(data, cutoff, -1)

    def whole(self, remainder: Dataset, cutoff: float) -> Dataset:
        """Return the data with the terms' shares put back. Periodic dipoles stay on the branch that they have."""
        return self._shifted(remainder, cutoff, 1)

    def whole_comparison(self, remainder: Comparison, cutoff: float) -> Comparison:
        """Return a comparison of the expansion with the remainder as one of the whole model with the whole labels."""
        if not self.terms:
            return remainder
        target, frames = remainder.target, remainder.frames
        shares = joined([self._known(frame, cutoff)[target.name] for frame in frames], target)
        scaled = comparison_of(target, shares, shares, Dataset((Example(f, {}, {}) for f in frames), [], [])).labels
        return remainder._replace(labels=remainder.labels + scaled, predictions=remainder.predictions + scaled)

    def has_share_in(self, names: Iterable[str]) -> bool:
        """Return whether the terms have changed any label of the targets with these names so far."""
        names = set(names)
        return any(shares[name].any() for _, shares in self._shares.values() for name in names & shares.keys())

    def lone_energy(self, symbol: str, cutoff: float) -> float:
        """Return the terms' energy of a neutral lone atom whose inputs are zero, in eV."""
        if not self.terms:
            return 0.0
        model, _ = self._models_for(cutoff)
        inputs = {name: torch.zeros(1, *tensor.shape, dtype=torch.float64) for name, tensor in model.inputs.items()}
        graph = Graph.from_atoms(Atoms(symbol), model.cutoff)._replace(inputs=inputs)
        with self._blaming(f"a lone {symbol}, whose energy is to be exact"):
            energy = self._predicted(graph, ["energy"], cutoff)["energy"].item()
            if not np.isfinite(energy):
                raise ValueError("its energy is not finite")
        return energy

    def _shifted(self, data: Dataset, cutoff: float, sign: int) -> Dataset:
        if not self.terms:
            return data
        self._predict_missing(data, cutoff)
        examples = []
        for example in data.examples:
            shares = self._known(example.frame, cutoff)
            labels = {name: label + sign * shares.get(name, 0.0) for name, label in example.labels.items()}
            examples.append(example._replace(labels=labels))
        return Dataset(examples, data.targets, data.inputs)

    def _edge_ranges(self, cutoff: float) -> tuple[float, ...]:
        return tuple(term.edge_range(cutoff) for term in self.terms)

    def _known(self, frame: Frame, cutoff: float) -> Shares:
        """Return the shares of a frame that have been predicted. The frame is kept, so that its id stays its own."""
        return self._shares.setdefault((id(frame), self._edge_ranges(cutoff)), (frame, {}))[1]

    def _predict_missing(self, data: Dataset, cutoff: float) -> None:
        """Predict in batches, and only where there are labels: a Hessian is costly, and a molecule has no stress."""
        groups = defaultdict(list)
        for index, (frame, labels, _) in enumerate(data.examples):
            known = self._known(frame, cutoff)
            groups[tuple(name for name, x in labels.items() if name not in known and np.isfinite(x).any())].append(
                index
            )
        pairwise = {target.property.name for target in data.targets if target.property.is_pairwise}
        for names, indices in groups.items():
            group = data.subset(indices)
            size = 1 if pairwise & set(names) else max(1, round(BATCH_ATOMS / group.sizes().mean()))
            for start in range(0, len(group) if names else 0, size):
                self._predict(group.subset(range(start, min(start + size, len(group)))), names, cutoff)

    def _predict(self, data: Dataset, names: Sequence[str], cutoff: float) -> None:
        """Keep the shares of a few frames. If they fail together, each is tried alone to find the one to blame."""
        model, _ = self._models_for(cutoff)
        try:
            with self._blaming(data[0].frame.origin):
                found = self._predicted(data.batch(range(len(data)), model.cutoff).graph, names, cutoff)
        except ValueError as error:
            if len(data) == 1:
                raise
            for index in range(len(data)):
                self._predict(data.subset([index]), names, cutoff)
            raise ValueError(f"{error}, though only in a batch of several structures") from error

        for name, values in found.items():
            ends = np.cumsum([len(example.labels[name]) for example in data.examples])
            for (frame, labels, _), share in zip(data.examples, np.split(values, ends[:-1]), strict=True):
                share = np.where(np.isfinite(labels[name]), share.reshape(labels[name].shape), 0.0)
                with self._blaming(frame.origin):
                    if not np.isfinite(share).all():
                        raise ValueError(f"its share of {name} is not finite")
                self._known(frame, cutoff)[name] = share

    @torch.no_grad()
    def _predicted(self, graph: Graph, names: Sequence[str], cutoff: float) -> Shares:
        """Return what the terms add. Even an expansion of zero has charges and a dipole, if a structure is charged."""
        with_terms, without = (model(graph, names) for model in self._models_for(cutoff))
        return {name: (with_terms[name] - without[name]).numpy(force=True) for name in names}

    def _models_for(self, cutoff: float) -> tuple[ACE, ACE]:
        """Return two models whose expansion is zero: one with the terms, and one without."""
        if (key := self._edge_ranges(cutoff)) not in self._models:
            blank = partial(ACE, replace(self._config, cutoff=cutoff, max_degree=(0.0,)), self._properties, seed=0)
            model = blank()
            for term in self.terms:
                model.add_term(term)
            self._models[key] = model, blank()
        return self._models[key]

    @contextmanager
    def _blaming(self, structure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A user's code can fail in any way.
            names = " or ".join(type(term).__name__ for term in self.terms)
            reason = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
            raise ValueError(f"the term {names} fails on {structure}: {reason}") from error


NO_TERMS = Baseline()
