"""Responses: the derivatives of a scalar property by the inputs."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ..graph import Graph
from ..properties import Property


def perturb(graph: Graph, wanted: Collection[str]) -> tuple[Graph, dict[str, Tensor]]:
    """The same graph as a function of zero changes of the wanted inputs, and those tensors, to differentiate by."""
    values = {"positions": graph.positions, "strain": graph.cell, "total_charge": graph.total_charge, **graph.inputs}
    changes = {name: torch.zeros_like(value).requires_grad_() for name, value in values.items() if name in wanted}
    values |= {name: values[name] + change for name, change in changes.items()}
    inputs = {name: values[name] for name in graph.inputs}
    graph = graph._replace(positions=values["positions"], total_charge=values["total_charge"], inputs=inputs)
    if "strain" in changes:
        strain = (changes["strain"] + changes["strain"].mT) / 2
        moved = (graph.positions[:, :, None] * strain.index_select(0, graph.batch)).sum(1)
        graph = graph._replace(positions=graph.positions + moved, cell=graph.cell + graph.cell @ strain)
    return graph, changes


def from_gradient(response: Property, gradient: Tensor, graph: Graph) -> Tensor:
    """The response's `form` of a gradient (..., atoms or structures, 3, ..., 3)."""
    if response.form == "density":
        volumes = graph.volumes()[:, None, None]
        return gradient * ((volumes > 0) / torch.where(volumes > 0, volumes, 1.0))
    if response.form == "torque":
        return torch.linalg.cross(gradient, graph.inputs[response.by].expand_as(gradient))
    return -gradient if response.form == "force" else gradient


def differentiate(
    value: Tensor, responses: Sequence[Property], changes: dict[str, Tensor], graph: Graph, differentiable: bool
) -> dict[str, Tensor]:
    """All responses of one scalar (structures,), from one backward pass."""
    by = [changes[response.by] for response in responses]
    gradients = torch.autograd.grad(value.sum(), by, retain_graph=True, create_graph=differentiable)
    return {
        response.name: from_gradient(response, gradient, graph)
        for response, gradient in zip(responses, gradients, strict=True)
    }
