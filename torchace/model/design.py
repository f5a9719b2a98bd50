"""A linear model as a matrix: predictions = design matrix @ coefficients."""

from functools import cached_property

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..graph import Graph
from ..kernels.chain import BaseGradient, chain
from ..nn.expansion import Expansion
from ..properties import Property
from .ace import ACE
from .responses import response_factor


class Design:
    """The design matrices of one batch.

    Each irrep of each property is a linear problem of its own. Its columns are the coefficients of the expansions
    that feed it, each flattened from (elements, functions).
    """

    def __init__(self, model: ACE, graph: Graph) -> None:
        self.model, self.graph, self.base = model, graph, model.atomic_base
        self.species = self.base.species(graph.numbers)
        self.A = self.base(graph)

    def rows(self, target: Property, irrep: int) -> Tensor:
        """(columns, atoms or structures, components): of one irrep, or in the Cartesian components of a response."""
        head = self.model.heads[target.source]
        if target.derivative:
            return self._response_rows(head.contraction.expansions[0], target.derivative[1])

        atoms = torch.eye(len(self.species), dtype=self.A.dtype, device=self.A.device)
        of_element = torch.nn.functional.one_hot(self.species, len(self.model.elements))
        parts = []
        for index in head.readout.feeds[irrep]:
            shares = head.readout.reduce(index, atoms, self.graph)[..., None] * of_element
            B = head.contraction.expansions[index].basis(self.A)
            parts.append(torch.einsum("afm,icae->eficm", B, shares).flatten(3).flatten(0, 1))
        return torch.cat(parts)

    def _response_rows(self, expansion: Expansion, by: str) -> Tensor:
        dA = self._by_strain if by == "strain" else self._by_positions
        dB = chain(expansion.basis_gradient(self.A), dA, self.species, len(self.model.elements), self.base.backend)
        factor = response_factor(by, self.graph)
        return dB.flatten(0, 1).unflatten(1, (len(factor), -1)).mul_(factor[:, None])

    @cached_property
    def _edge_derivatives(self) -> tuple[Tensor, Tensor]:
        """R and Y as (functions, axis, edges, 2), such that dφ/d(bond vector) = dR Y + R dY is a sum over the pairs."""
        vectors, radial, angular = self.graph.vectors(), [], []
        for axis in torch.eye(3, dtype=vectors.dtype, device=vectors.device):
            with forward_ad.dual_level():
                moving = forward_ad.make_dual(vectors, axis.expand_as(vectors).contiguous())
                (R, dR), (Y, dY) = map(
                    forward_ad.unpack_dual, self.base.edge_functions(moving, self.graph, self.species)
                )
            radial.append(torch.stack([dR, R], dim=2))
            angular.append(torch.stack([Y, torch.zeros_like(Y) if dY is None else dY], dim=2))
        return torch.stack(radial, dim=1), torch.stack(angular, dim=1)

    def _pool_derivative(self, weight: Tensor | float, group: Tensor, groups: int) -> Tensor:
        """(groups, axis, components of A): Σ weight dφ/d(bond vector), over each group of edges."""
        R, Y = self._edge_derivatives
        slot = 3 * group[:, None] + torch.arange(3, device=group.device)[:, None, None]
        slot, neighbour = (
            i.expand(R.shape[1:]).flatten() for i in (slot, self.species[self.graph.edge_index[1], None])
        )
        return self.base.pool((R * weight).flatten(1), Y.flatten(1), slot, 3 * groups, neighbour).unflatten(0, (-1, 3))

    @cached_property
    def _by_positions(self) -> BaseGradient:
        """A_i depends on each distinct neighbour, with all its periodic images together, and on atom i itself."""
        atoms, (centre, neighbour) = len(self.species), self.graph.edge_index
        own = torch.arange(atoms, device=centre.device) * (atoms + 1)
        pairs, index = torch.cat([centre * atoms + neighbour, own]).unique(return_inverse=True)
        pair_of_edge, pair_of_atom = index.split([len(centre), atoms])
        values = self._pool_derivative(1.0, pair_of_edge, len(pairs))
        # Moving an atom together with all its neighbours leaves A unchanged.
        values[pair_of_atom] -= values.new_zeros(atoms, *values.shape[1:]).index_add_(0, pairs // atoms, values)
        return _base_gradient(values, pairs // atoms, pairs % atoms, atoms)

    @cached_property
    def _by_strain(self) -> BaseGradient:
        atoms, centre, vectors = len(self.species), self.graph.edge_index[0], self.graph.vectors()
        virials = torch.stack([self._pool_derivative(vectors[:, b, None], centre, atoms) for b in range(3)], dim=2)
        values = (virials + virials.transpose(1, 2)).flatten(1, 2) / 2
        return _base_gradient(values, torch.arange(atoms, device=centre.device), self.graph.batch, len(self.graph.cell))


def _base_gradient(values: Tensor, atom: Tensor, item: Tensor, items: int) -> BaseGradient:
    """From (pairs, width, components of A): how the base of `atom` changes with the coordinates of `item`."""
    width = values.shape[1]
    coordinate = item[:, None] * width + torch.arange(width, device=item.device)
    return BaseGradient(values.flatten(0, 1), atom.repeat_interleave(width), coordinate.flatten(), items * width)
