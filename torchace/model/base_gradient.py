"""How the atomic base A changes with the positions, the strain or a per-atom input, by forward-mode autograd."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..graph import Graph
from ..kernels.chain import GradientByCoordinates
from ..nn import OneParticleBasis


class Tangents(NamedTuple):
    """The change of every one-particle function, for a change of each component of each bond vector or each input.

    dφ = dR Y + R dY is the sum over the last axis of R times Y.
    """

    R: Tensor  # (functions, components, edges, 2)
    Y: Tensor  # (functions, components, edges, 2)
    A0: Tensor  # (atoms, components, functions)


def base_gradient(base: OneParticleBasis, graph: Graph, species: Tensor, by: str) -> GradientByCoordinates:
    """Return dA/dx for each atom and each coordinate that it depends on.

    Args:
        base: The one-particle basis whose sums A are.
        graph: The batch of structures.
        species: The element index of each atom.
        by: The name of x: "positions", "strain" or a per-atom input.
    """
    atoms = len(species)
    centre, neighbour = graph.edge_index
    all_atoms = torch.arange(atoms, device=centre.device)
    tangents = _tangents(base, graph, species, by)
    width = tangents.R.shape[1]

    def pooled(R: Tensor, group: Tensor, groups: int) -> Tensor:
        """Return the sums over each group of edges (groups, components, components of A), with zero for A0."""
        slot = width * group[:, None] + torch.arange(width, device=group.device)[:, None, None]
        slot = slot.expand(R.shape[1:]).flatten()
        element = species[neighbour, None].expand(R.shape[1:]).flatten()
        values = base.pool(R.flatten(1), tangents.Y.flatten(1), slot, width * groups, element)
        values = values.unflatten(0, (groups, width))
        if len(base.own_rows):
            values = torch.nn.functional.pad(values, (0, len(base.own_rows)))
        return values

    if by == "strain":
        virials = torch.stack([pooled(tangents.R * r[:, None], centre, atoms) for r in graph.vectors().T], dim=2)
        symmetric = (virials + virials.transpose(1, 2)).flatten(1, 2) / 2
        return _columns(symmetric, all_atoms, graph.batch, len(graph.cell))

    # A_i depends on each distinct neighbour, with all its periodic images together, and on atom i itself.
    # The pair (i, j) is numbered i × atoms + j.
    pairs, index = torch.cat([centre * atoms + neighbour, all_atoms * atoms + all_atoms]).unique(return_inverse=True)
    pair_of_edge, pair_of_atom = index.split([len(centre), atoms])
    values = pooled(tangents.R, pair_of_edge, len(pairs))
    if by == "positions":  # Moving an atom together with all its neighbours leaves A unchanged.
        values[pair_of_atom] -= values.new_zeros(atoms, *values.shape[1:]).index_add_(0, pairs // atoms, values)
    else:
        values[pair_of_atom, :, len(base.columns) :] = tangents.A0
    return _columns(values, pairs // atoms, pairs % atoms, atoms)


def _tangents(base: OneParticleBasis, graph: Graph, species: Tensor, by: str) -> Tangents:
    vectors = graph.vectors()
    variable = graph.inputs.get(by, vectors)
    by_direction = []
    for direction in torch.eye(variable.shape[1:].numel(), dtype=vectors.dtype, device=vectors.device):
        with forward_ad.dual_level(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=r".*torch\.jit.*deprecated")  # torch uses it for this itself.
            dual = forward_ad.make_dual(variable, direction.view(variable.shape[1:]).expand_as(variable).contiguous())
            if by in graph.inputs:
                duals = base.functions(vectors, graph._replace(inputs={**graph.inputs, by: dual}), species)
            else:
                duals = base.functions(dual, graph, species)
            no_functions = vectors.new_zeros(0, len(species))
            (R, dR), (Y, dY), (_, dA0) = (_unpacked(no_functions if f is None else f) for f in duals)
        by_direction.append((torch.stack([dR, R], dim=2), torch.stack([Y, dY], dim=2), dA0.T))
    return Tangents._make(torch.stack(parts, dim=1) for parts in zip(*by_direction, strict=True))


def _unpacked(dual: Tensor) -> tuple[Tensor, Tensor]:
    value, tangent = forward_ad.unpack_dual(dual)
    return value, torch.zeros_like(value) if tangent is None else tangent


def _columns(values: Tensor, atom: Tensor, item: Tensor, items: int) -> GradientByCoordinates:
    """Return the gradient whose `values` (pairs, width, components of A) say how an `atom` changes with an `item`."""
    width = values.shape[1]
    coordinate = item[:, None] * width + torch.arange(width, device=item.device)
    return GradientByCoordinates(
        values.flatten(0, 1), atom.repeat_interleave(width), coordinate.flatten(), items * width
    )
