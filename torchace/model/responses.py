"""Responses: the derivatives of a scalar property by the inputs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..graph import Graph
from ..properties import Property


def perturb(graph: Graph, responses: Sequence[Property]) -> tuple[Graph, dict[str, Tensor]]:
    """The same graph as a function of zero displacements and strains, and those tensors, to differentiate by."""
    wanted = {response.derivative[1] for response in responses if response.derivative}
    inputs = {}
    if "positions" in wanted:
        inputs["positions"] = torch.zeros_like(graph.positions).requires_grad_()
        graph = graph._replace(positions=graph.positions + inputs["positions"])
    if "strain" in wanted:
        inputs["strain"] = torch.zeros_like(graph.cell).requires_grad_()
        strain = (inputs["strain"] + inputs["strain"].mT) / 2
        moved = (graph.positions[:, :, None] * strain.index_select(0, graph.batch)).sum(1)
        graph = graph._replace(positions=graph.positions + moved, cell=graph.cell + graph.cell @ strain)
    return graph, inputs


def response_factor(by: str, graph: Graph) -> Tensor:
    """What turns a derivative into the response, for each atom or structure: forces are -dE/dr, stress is dE/dε / V."""
    if by != "strain":
        return -torch.ones_like(graph.positions[:, 0])
    volumes = graph.volumes()
    return (volumes > 0) / torch.where(volumes > 0, volumes, 1.0)


def differentiate(
    value: Tensor, responses: Sequence[Property], inputs: dict[str, Tensor], graph: Graph, differentiable: bool
) -> dict[str, Tensor]:
    """All responses of one scalar (structures,), from one backward pass."""
    by = [response.derivative[1] for response in responses if response.derivative]
    gradients = torch.autograd.grad(
        value.sum(), [inputs[name] for name in by], retain_graph=True, create_graph=differentiable
    )
    return {
        response.name: gradient * response_factor(name, graph).reshape(-1, *[1] * response.rank)
        for response, name, gradient in zip(responses, by, gradients, strict=True)
    }
