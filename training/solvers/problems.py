"""A linear model's fit as independent least-squares problems, one for each irrep of each property."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchace import ACE, Graph, Property
from torchace.irreps import SCALAR, Irrep
from torchace.model.design import Design
from torchace.neighbours import OVERLAP
from torchace.nn.expansion import Expansion

from ..config import TargetConfig
from ..data.dataset import Batch, Dataset


class Problem(NamedTuple):
    """One irrep of one head. Its coefficients are the active weights of `expansions`, joined."""

    head: str
    position: int  # among the irreps of the head's property
    irrep: Irrep
    expansions: Sequence[Expansion]
    targets: Sequence[Property]  # the labelled properties that it predicts: the head's own, and its responses
    density: int = 0  # which of a nonlinear energy's densities it is. The energy is linear in the first.

    @property
    def name(self) -> str:
        return f"{self.head} {self.irrep}"

    def coefficients(self) -> Tensor:
        return torch.cat([expansion.weight.detach()[expansion.active] for expansion in self.expansions])

    def split(self, coefficients: Tensor) -> list[Tensor]:
        """Into the shapes of the expansions' weights."""
        parts = coefficients.split([int(expansion.active.sum()) for expansion in self.expansions])
        return [
            torch.zeros_like(e.weight).masked_scatter(e.active, part)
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
        own, expansions = [target for target in targets if target.source == name], head.contraction.expansions
        for position, irrep in enumerate(head.readout.irreps) if own else ():
            problems.append(Problem(name, position, irrep, [expansions[k] for k in head.readout.feeds[position]], own))
        for density in range(1, len(expansions)) if own and head.embedding else ():
            problems.append(Problem(name, 0, SCALAR, [expansions[density]], own, density))
    return problems


def weighted(errors: Tensor, target: Property, config: TargetConfig, graph: Graph) -> Tensor:
    """Errors (..., atoms or structures, components), made comparable with each other.

    If atoms err independently, a sum over N of them errs by √N times as much, and a mean by 1/√N.
    """
    if not target.per_atom:
        return errors * graph.sizes()[:, None] ** (0.5 if target.intensive else -0.5)
    if config.transverse_weight == 1 or not target.rank:
        return errors
    direction = torch.nn.functional.normalize(graph.inputs[target.by], dim=1)
    longitudinal = (errors * direction).sum(-1, keepdim=True) * direction
    return longitudinal + config.transverse_weight * (errors - longitudinal)


def irrep_labels(model: ACE, problem: Problem, target: Property, batch: Batch) -> Tensor:
    """(atoms or structures, components): what the problem's design matrix is to reproduce."""
    labels = batch.labels[target.name]
    if target.derivative:
        return labels
    readout = model.heads[problem.head].readout
    return readout.decompose(labels - readout.offset(batch.graph))[problem.position]


def labels_in_reach(model: ACE, target: Property, labels: Tensor, graph: Graph) -> Tensor:
    """Which labels exist, less the responses of atoms that do not carry the input: those are zero for any weights."""
    known = labels.isfinite()
    for used in model.atomic_base.inputs:
        if used.tensor.name == target.by:
            known &= known.new_tensor(used.carriers)[model.atomic_base.species(graph.numbers), None]
    return known


def _is_linear(model: ACE) -> bool:
    """On its training data, which lie outside a core that training has placed."""
    return model.tables.embedding is None and model.config.core != "converted"


def _residuals(model: ACE, batch: Batch) -> Batch:
    """The labels less all that the present weights contribute to them."""
    predictions, labels = model(batch.graph, list(batch.labels)), {}
    for name, label in batch.labels.items():
        offset = model.heads[name].readout.offset(batch.graph) if name in model.heads else 0
        labels[name] = label - predictions[name].reshape(label.shape) + offset
    return Batch(batch.graph, labels)


@torch.no_grad()
def equations(
    model: ACE, problems: Sequence[Problem], configs: Mapping[str, TargetConfig], batch: Batch
) -> Iterator[tuple[int, str, np.ndarray, np.ndarray]]:
    """(index of a problem, target, X, y): weighted rows, X as (columns, rows), for a change of the present weights."""
    design, linear = Design(model, batch.graph), _is_linear(model)
    batch = batch if linear else _residuals(model, batch)
    for index, problem in enumerate(problems):
        for target in problem.targets:
            labels = irrep_labels(model, problem, target, batch)
            known = labels_in_reach(model, target, labels, batch.graph).flatten()
            if not known.any():
                continue
            X = weighted(
                design.rows(target, problem.position, problem.density), target, configs[target.name], batch.graph
            ).flatten(1)
            y = weighted(labels, target, configs[target.name], batch.graph).flatten()
            y = y - problem.coefficients() @ X if linear else y
            X, y = (X, y) if known.all() else (X[:, known], y[known])
            yield index, target.name, X.cpu().numpy(), y.cpu().numpy()


@torch.no_grad()
def fit_offsets(model: ACE, problems: Sequence[Problem], data: Dataset) -> None:
    """Adjust each element's constant, its reference energy or isotropic offset, by least squares on the compositions.

    The solvers go on from here, so that they see labels of the size of their variation. Compositions that cannot
    tell two elements apart get the solution of least norm.
    """
    scalars = [(p, t) for p in problems for t in p.targets if p.irrep == SCALAR and not (t.derivative or p.density)]
    untrained = not any(weight.any() for weight in model.parameters())
    size = len(model.elements)
    normal = torch.zeros(len(scalars), size, size + 1, dtype=torch.float64)
    for batch in data.loader(OVERLAP if untrained else model.cutoff) if scalars else ():
        batch = batch if untrained else _residuals(model, batch)
        composition = torch.nn.functional.one_hot(model.atomic_base.species(batch.graph.numbers), size).double()
        for index, (problem, target) in enumerate(scalars):
            X = model.heads[problem.head].readout.reduce(problem.position, composition, batch.graph)[:, 0]
            rows = torch.cat([X, irrep_labels(model, problem, target, batch)], dim=1)
            rows = weighted(rows, target, TargetConfig(), batch.graph)
            rows = rows[rows[:, -1].isfinite()]
            normal[index] += rows[:, :-1].T @ rows
    for (problem, _), system in zip(scalars, normal, strict=True):
        problem.expansions[0].weight[:, 0] += torch.linalg.pinv(system[:, :-1], atol=1e-12, rtol=1e-12) @ system[:, -1]
