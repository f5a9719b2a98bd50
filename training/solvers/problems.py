"""A linear model's fit as independent least-squares problems, one for each irrep of each property."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchace import ACE, Graph, Property
from torchace.irreps import SCALAR, Irrep
from torchace.model.design import Design
from torchace.nn.expansion import Expansion
from torchace.nn.network import FeatureMap
from torchace.responses import responding
from torchace.runtime.predictor import Predictor

from ..config import TargetConfig
from ..data.dataset import Batch, Dataset
from ..objective.loss import weighted


class Problem(NamedTuple):
    """One irrep of one head. Its coefficients are the active weights of `expansions`, joined."""

    head: str
    position: int  # among the irreps of the head's property
    irrep: Irrep
    expansions: Sequence[Expansion | FeatureMap]
    targets: Sequence[Property]  # the labelled properties that it predicts: the head's own, and its responses
    density: int = 0  # which of a nonlinear energy's densities it is. The energy is linear in the first.

    @property
    def name(self) -> str:
        return f"{self.head} {self.irrep}"

    def coefficients(self) -> Tensor:
        return torch.cat([expansion.weight.detach()[expansion.active] for expansion in self.expansions])

    def split(self, coefficients: Tensor, change: bool = False) -> list[Tensor]:
        """Into the shapes of the expansions' weights. Those that are not active stay as they are."""
        parts = coefficients.split([int(expansion.active.sum()) for expansion in self.expansions])
        return [
            (torch.zeros_like(e.weight) if change else e.weight.detach()).masked_scatter(e.active, part)
            for part, e in zip(parts, self.expansions, strict=True)
        ]

    @torch.no_grad()
    def assign(self, coefficients: Tensor) -> None:
        for expansion, part in zip(self.expansions, self.split(coefficients), strict=True):
            expansion.weight.copy_(part)


def problems_of(model: ACE, targets: Sequence[Property]) -> list[Problem]:
    """Of the heads that have targets. Each further density of a nonlinear energy comes as if it were the energy."""
    problems = []
    for name, head in model.heads.items():
        own = [target for target in targets if target.source == name]
        if not own:
            continue
        expansions = head.contraction.expansions
        for position, (irrep, feeds) in enumerate(zip(head.readout.irreps, head.readout.feeds, strict=True)):
            parts: list[Expansion | FeatureMap] = [expansions[k] for k in feeds]
            if head.maps:
                parts += [head.maps[k] for k in feeds]
            problems.append(Problem(name, position, irrep, parts, own))
        if head.embedding is not None:
            problems += [Problem(name, 0, SCALAR, [expansions[k]], own, k) for k in range(1, len(expansions))]
    return [problem for problem in problems if any(expansion.active.any() for expansion in problem.expansions)]


def drop_unlabelled(model: ACE, data: Dataset) -> None:
    """Leave out of the fit the weights of elements that have no label of a per-atom property."""
    for name in model.heads.keys() & {target.property.name for target in data.targets}:
        unlabelled = data.unlabelled_elements(name) | (set(model.elements) - data.elements())
        idle = torch.tensor([symbol in unlabelled for symbol in model.elements])
        if model.heads[name].embedding is None:
            for expansion in model.heads[name].contraction.expansions:
                expansion.active[idle & ~expansion.weight.any(1)] = False


def irrep_labels(model: ACE, problem: Problem, target: Property, batch: Batch) -> Tensor:
    """(atoms or structures, components): what the problem's design matrix is to reproduce."""
    labels = batch.labels[target.name]
    if target.derivative and target.source == "energy":
        return labels
    readout = model.heads[problem.head].readout
    tensors = (labels - _offset(model, target, batch)).unflatten(1, (readout.matrix.shape[1], -1))
    return readout.decompose(tensors)[problem.position].flatten(1)


def _offset(model: ACE, target: Property, batch: Batch) -> Tensor | float:
    """What the target is if all weights are zero, in the shape of its labels."""
    readout = model.heads[target.source].readout
    if not readout.target.charge_rule:
        return 0.0
    with responding(batch.graph, [target]) as (graph, with_responses):
        offset = with_responses({target.source: readout.offset(graph)})[target.name]
    return offset.detach().reshape(batch.labels[target.name].shape)


def labels_in_reach(model: ACE, target: Property, labels: Tensor, graph: Graph) -> Tensor:
    """Which labels exist, less the responses of atoms that do not carry the input: those are zero for any weights."""
    known = labels.isfinite()
    for used in model.atomic_base.inputs:
        if used.tensor.name == target.by:
            known &= known.new_tensor(used.carriers)[model.atomic_base.species(graph.numbers), None]
    return known


def _is_linear(model: ACE) -> bool:
    """In its active weights, and on its training data, which lie outside a core that training has placed."""
    expansions = (expansion for head in model.heads.values() for expansion in head.contraction.expansions)
    held = any((expansion.weight * ~expansion.active).any() for expansion in expansions)
    held = held or bool(model.layers and model.layers.has_references) or model.electrostatics is not None
    return model.tables.embedding is None and model.config.core != "converted" and not held


def residuals(model: ACE, batch: Batch) -> Batch:
    """The labels less all that the present weights contribute to them."""
    predictions, labels = model(batch.graph, list(batch.labels)), {}
    for name, label in batch.labels.items():
        labels[name] = label - predictions[name].reshape(label.shape) + _offset(model, model.describe(name), batch)
    return batch._replace(labels=labels)


@torch.no_grad()
def remainders(model: ACE, data: Dataset) -> Dataset:
    """The same frames, with the model's errors as their labels."""
    examples, predict = [], Predictor(model, None)
    for example in data.examples:
        predictions = predict(example.frame.atoms, [target.property.name for target in data.targets])
        labels = {name: example.labels[name] - x.reshape(example.labels[name].shape) for name, x in predictions.items()}
        examples.append(example._replace(labels=labels))
    return Dataset(examples, data.targets, data.inputs)


class Equations(NamedTuple):
    """Weighted rows for a change of the present weights."""

    problem: int
    target: str
    X: np.ndarray  # (columns, rows)
    y: np.ndarray  # (rows,)
    shape: tuple[int, ...]  # of the irrep's labels: (atoms or structures, components)
    place: np.ndarray  # (rows,): among those, flattened
    structure: np.ndarray  # (rows,): within the batch

    @property
    def item(self) -> np.ndarray:
        """(rows,): the atom or structure of each."""
        return self.place // self.shape[1]


@torch.no_grad()
def equations(
    model: ACE,
    problems: Sequence[Problem],
    configs: Mapping[str, TargetConfig],
    batch: Batch,
    directions: int | None = None,
) -> Iterator[Equations]:
    design, linear = Design(model, batch.graph, directions), _is_linear(model)
    batch = batch if linear else residuals(model, batch)
    for index, problem in enumerate(problems):
        for target in problem.targets:
            labels, config = irrep_labels(model, problem, target, batch), configs[target.name]
            known = labels_in_reach(model, target, labels, batch.graph).flatten()
            if not known.any():
                continue
            X = weighted(design.rows(target, problem.position, problem.density), target, config, batch).flatten(1)
            y = weighted(labels, target, config, batch).flatten()
            known = known & X.isfinite().all(0) if model.layers else known
            place = known.nonzero()[:, 0]
            structure = _structures(place // labels.shape[1], target, batch.graph)
            X, y = (X, y) if known.all() else (X[:, known], y[known])
            y = y - problem.coefficients() @ X if linear else y
            if config.frame_error and problem.irrep == SCALAR:
                X, y = (_decorrelated(values, structure, config.frame_error) for values in (X, y))
            X, y, place, structure = (values.cpu() for values in (X, y, place, structure))
            yield Equations(
                index, target.name, X.numpy(), y.numpy(), tuple(labels.shape), place.numpy(), structure.numpy()
            )


def unweighted(
    errors: np.ndarray,
    place: np.ndarray,
    shape: tuple[int, ...],
    problem: Problem,
    target: Property,
    config: TargetConfig,
    batch: Batch,
) -> Tensor:
    """From the errors of some `Equations` back to those of the irrep's labels, with NaN where there was no row."""
    values, where = torch.from_numpy(errors), torch.from_numpy(place)
    if config.frame_error and problem.irrep == SCALAR:
        structure = _structures(where // shape[1], target, batch.graph)
        values = _decorrelated(values.nan_to_num(), structure, config.frame_error, -1) + 0 * values
    whole = values.new_full((shape[0] * shape[1],), torch.nan).index_copy(0, where, values)
    return weighted(whole.view(shape), target, config, batch, -1)


def _structures(items: Tensor, target: Property, graph: Graph) -> Tensor:
    return graph.batch[items] if target.per_atom else items


def _decorrelated(values: Tensor, frame: Tensor, shared: float, power: int = 1) -> Tensor:
    """(..., atoms), with each frame's mean shrunk such that errors with a shared part become independent."""
    same = (frame[:, None] == frame).to(values.dtype)
    counts = same.sum(0)
    return values - values @ same * (1 - (1 + counts * shared**2) ** (-power / 2)) / counts
