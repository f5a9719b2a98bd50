"""From per-atom irreps to Cartesian properties."""

import torch
from torch import Tensor

from ..basis.cartesian import CartesianBasis, cartesian_basis
from ..graph import Graph
from ..irreps import SCALAR, format_irreps, parse_irreps
from ..properties import Property
from .module import Module


class Readout(Module):
    """Turns per-atom irreps into a scalar, vector or Cartesian tensor, per atom or per structure. It has no weights.

    A property with latent charges takes them as one more `0e` input q_i, and is
    Σ_i μ_i + Σ_i (q_i + (Q - Σ_j q_j)/N) r_i, with r_i taken along the non-periodic directions only.

    Args:
        target: The property, such as `Property("polarizability", "ij=ji")`.
        basis: A saved change of basis, to use instead of building it.

    Attributes:
        irreps_in: The irreps that it needs, to be given to `SymmetricContraction` as `irreps_out`.
    """

    matrix: Tensor
    identity: Tensor

    def __init__(self, target: Property, *, basis: CartesianBasis | None = None) -> None:
        super().__init__()
        basis = basis or cartesian_basis(target)
        self.target, self.irreps = target, parse_irreps(basis.irreps)
        latent = (SCALAR,) if target.charge_rule == "moment" else ()
        self.inputs = self.irreps + latent
        self.irreps_in = format_irreps(self.inputs)
        # The inputs that feed each irrep of the property, in order.
        self.feeds = [(0, 1)] if latent else [(k,) for k in range(len(self.irreps))]
        identity = torch.eye(3 if target.rank == 2 else 1, dtype=torch.float64).flatten()
        self.register_tables(matrix=basis.matrix, identity=identity)

    @property
    def basis(self) -> CartesianBasis:
        return CartesianBasis(format_irreps(self.irreps), self.matrix)

    def forward(self, features: Tensor, graph: Graph) -> Tensor:
        """(atoms, dimension of `irreps_in`) -> (atoms or structures, 3, ..., 3)."""
        if self.target.charge_rule == "moment":
            charges = self._spread(features[:, 3:], graph.total_charge[:, None], graph)
            tensors = graph.sum(features[:, :3] + charges * self._open_positions(graph)) @ self.matrix
        elif self.target.charge_rule == "sum":
            tensors = self._spread(features @ self.matrix, graph.total_charge[:, None] * self.identity, graph)
        else:
            tensors = self.reduce(0, features, graph)[:, 0] @ self.matrix
        return tensors.reshape(tensors.shape[0], *self.target.shape)

    def _spread(self, values: Tensor, wanted: Tensor, graph: Graph) -> Tensor:
        """Add the same to each atom's values, such that their sum is the wanted one."""
        return values + ((wanted - graph.sum(values)) / graph.sizes()[:, None]).index_select(0, graph.batch)

    def _open_positions(self, graph: Graph) -> Tensor:
        if self.backend != "export" and (periodic := int(graph.pbc.sum())) in (0, graph.pbc.numel()):
            return graph.positions * (periodic == 0)
        return graph.open_positions()

    def reduce(self, index: int, values: Tensor, graph: Graph) -> Tensor:
        """The linear map from one input to the irrep that it feeds: (atoms, X) -> (atoms or structures, 1 or 3, X)."""
        latent = index == len(self.irreps)
        if latent or self.target.charge_rule == "sum":
            values = values - _mean(values, graph).index_select(0, graph.batch)
        if latent:
            return graph.sum(self._open_positions(graph)[:, :, None] * values[:, None])
        if self.target.per_atom:
            return values[:, None]
        return (_mean(values, graph) if self.target.intensive else graph.sum(values))[:, None]

    def offset(self, graph: Graph) -> Tensor:
        """What the total charge adds when it is spread evenly: (atoms or structures, 3^rank), or a plain zero."""
        if self.target.charge_rule is None:
            return self.matrix.new_zeros(())
        share = (graph.total_charge / graph.sizes()).index_select(0, graph.batch)[:, None]
        if self.target.charge_rule == "sum":
            return share * self.identity
        return graph.sum(share * self._open_positions(graph))

    def decompose(self, tensors: Tensor) -> tuple[Tensor, ...]:
        """Cartesian tensors (items, 3^rank) -> their components (items, 2L + 1) in each of `irreps`."""
        return (tensors @ self.matrix.T).split([irrep.dim for irrep in self.irreps], dim=1)

    def extra_repr(self) -> str:
        return f"{self.irreps_in} -> {self.target.name}"


def _mean(values: Tensor, graph: Graph) -> Tensor:
    return graph.sum(values) / graph.sizes()[:, None]
