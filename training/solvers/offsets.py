"""Each element's constant: its share of the energy, or the isotropic offset of a tensor."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchace import ACE, Property
from torchace.irreps import SCALAR

from ..config import TargetConfig
from ..data.dataset import Batch, Dataset
from ..objective.loss import weighted
from .problems import Problem, irrep_labels, residuals


@torch.no_grad()
def fit_offsets(model: ACE, problems: Sequence[Problem], data: Dataset) -> None:
    """Adjust the constants by least squares on the compositions.

    The solvers go on from here, so that they see labels of the size of their variation. Compositions that cannot
    tell two elements apart get the solution of least norm.
    """
    scalars = [(p, t) for p in problems for t in p.targets if p.irrep == SCALAR and not (t.derivative or p.density)]
    if not scalars:
        return
    untrained = model.electrostatics is None and not any(weight.any() for weight in model.outputs.parameters())
    needs_edges = not untrained or model.reference_energies or any(target.charge_rule for _, target in scalars)
    size = len(model.elements)
    normal = torch.zeros(len(scalars), size, size + 1, dtype=torch.float64)
    for batch in data.loader(model.cutoff if needs_edges else None):
        if not untrained:
            batch = residuals(model, batch)
        for index, (problem, target) in enumerate(scalars):
            rows = _rows(model, problem, target, batch)
            normal[index] += rows[:, :-1].T @ rows
    for (problem, _), system in zip(scalars, normal, strict=True):
        _adjust(model, problem, system)


def _rows(model: ACE, problem: Problem, target: Property, batch: Batch) -> Tensor:
    """(labels, elements + 1): the weighted compositions, and the labels behind them."""
    graph = batch.graph
    composition = torch.nn.functional.one_hot(model.atomic_base.species(graph.numbers), len(model.elements)).double()
    X = model.heads[problem.head].readout.reduce(problem.position, composition, graph)[:, 0]
    rows = weighted(torch.cat([X, irrep_labels(model, problem, target, batch)], dim=1), target, TargetConfig(), batch)
    if problem.head == "energy" and model.reference_energies:  # A lone atom has no binding energy.
        bonds = graph.sum(torch.bincount(graph.edge_index[0], minlength=len(composition)))
        rows = rows[bonds > 0]
    return rows[rows[:, -1].isfinite()]


def _adjust(model: ACE, problem: Problem, normal: Tensor) -> None:
    """Where a model with layers holds a reference energy, the element's mean binding energy changes instead."""
    expansion = problem.expansions[0]
    active = expansion.active[:, 0]
    bound = torch.zeros_like(active)
    if problem.head == "energy" and model.layers and model.layers.has_references:
        bound = model.layers.references & ~active
    free = active | bound
    change = torch.linalg.pinv(normal[:, :-1] * free * free[:, None], atol=1e-12, rtol=1e-12) @ normal[:, -1]
    expansion.weight[:, 0] += change * active
    if model.layers and bound.any():
        model.layers.binding += change * bound
