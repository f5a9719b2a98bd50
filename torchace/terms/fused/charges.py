"""The charges' share of a prediction. The fused kernel gives what they are made of, and the derivatives of that."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...graph import Graph
from ...kernels.backend import array
from ...kernels.bonds import Geometry, edges_within
from ...model.long_range import LongRange
from ...properties import Property
from ...responses import from_gradient, perturb
from .basis import FusedBasis


def long_range_shares(
    long_range: LongRange, basis: FusedBasis, graph: Graph, geometry: Geometry, responses: Sequence[Property]
) -> dict[str, Tensor]:
    """In its heads, and in these responses of the energy. The edges are the geometry's."""
    assert long_range.electrostatics is not None
    base, species = basis.base, basis.base.species(graph.numbers)
    edges = torch.from_numpy(edges_within(geometry, long_range.electrostatics.edge_range()))
    graph = graph._replace(edge_index=edges[:2], shifts=edges[2:].T.to(graph.positions))

    if long_range.sites:  # Under autograd, the folded weights would not be kept.
        layout = basis.layout(long_range.sites, np.dtype(float))
    with torch.set_grad_enabled(bool(responses)):
        perturbed, changes = perturb(graph, {response.by for response in responses})
        S = base.states(perturbed, species) if base.states else torch.empty(0, len(species))
        arguments = geometry, array(species), array(S).astype(float)
        G = graph.positions.new_zeros(0, len(species))
        if long_range.sites:
            G = torch.from_numpy(basis.run(layout, None, *arguments, gradient=False)[0]).to(G)
        G.requires_grad_(bool(responses))
        sites = {name: G[k, :, None] for k, name in enumerate(long_range.sites)}
        results = long_range.results(sites, perturbed, species, once=True, geometry=geometry)
    if not responses:
        return results

    energy, variables = results["energy"], [G, *changes.values()]
    seeds, *direct = torch.autograd.grad(energy, variables, torch.ones_like(energy), materialize_grads=True)
    gradients = dict(zip(changes, direct, strict=True))
    if long_range.sites:
        sums = basis.run(layout, None, *arguments, gradient=True, seeds=array(seeds).astype(float))[1]
        through = {"positions": sums.by_positions, "strain": (sums.by_strain + sums.by_strain.mT) / 2}
        found = {name: torch.from_numpy(x) for name, x in through.items()}
        if inputs := [name for name in changes if name not in through]:
            by_states = torch.from_numpy(sums.by_states).to(S)
            found |= zip(inputs, torch.autograd.grad(S, [changes[name] for name in inputs], by_states), strict=True)
        gradients = {name: x + found[name].to(x) for name, x in gradients.items()}
    results = {name: x.detach() for name, x in results.items()}
    return results | {p.name: from_gradient(p, gradients[p.by], graph) for p in responses}
