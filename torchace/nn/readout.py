"""From per-atom irreps to Cartesian properties."""

from collections.abc import Mapping

import torch
from ase.data import chemical_symbols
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
        formal_charges: For a property with latent charges, fixed ones by chemical symbol. They add Σ_i Z_i r_i along
            all directions, periodic ones too, and the latent charges make up the rest of Q.

    Attributes:
        irreps_in: The irreps that it needs, to be given to `SymmetricContraction` as `irreps_out`.
    """

    matrix: Tensor
    identity: Tensor
    formal: Tensor

    def __init__(
        self,
        target: Property,
        *,
        basis: CartesianBasis | None = None,
        formal_charges: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        basis = basis or cartesian_basis(target)
        self.target, self.irreps = target, parse_irreps(basis.irreps)
        latent = (SCALAR,) if target.charge_rule == "moment" else ()
        self.inputs = self.irreps + latent
        self.irreps_in = format_irreps(self.inputs)
        # The inputs that feed each irrep of the property, in order.
        self.feeds = [(0, 1)] if latent else [(k,) for k in range(len(self.irreps))]
        identity = torch.eye(3 if target.rank == 2 else 1, dtype=torch.float64).flatten()
        self.has_formal_charges = bool(formal_charges and latent)
        formal = [(formal_charges or {}).get(symbol, 0.0) for symbol in chemical_symbols]
        self.register_tables(matrix=basis.matrix, identity=identity, formal=torch.tensor(formal, dtype=torch.float64))

    @property
    def basis(self) -> CartesianBasis:
        return CartesianBasis(format_irreps(self.irreps), self.matrix)

    def forward(self, features: Tensor, graph: Graph, offset: bool = True) -> Tensor:
        """(atoms, dimension of `irreps_in`) -> (atoms or structures, 3, ..., 3). Without the `offset` it is linear."""
        total = graph.total_charge[:, None] if offset else torch.zeros_like(graph.total_charge)[:, None]
        if self.target.charge_rule == "moment":
            dipoles, rest = features[:, :3], total
            if self.has_formal_charges and offset:
                formal = self.formal_charges(graph)[:, None]
                dipoles, rest = dipoles + formal * graph.positions, rest - graph.sum(formal)
            tensors = graph.sum(dipoles + self._spread(features[:, 3:], rest, graph) * self._open_positions(graph))
        elif self.target.charge_rule == "sum":
            tensors = self._spread(features @ self.matrix, total * self.identity, graph)
        else:
            tensors = self.reduce(0, features, graph)[:, 0] @ self.matrix
        return tensors.reshape(tensors.shape[0], *self.target.shape)

    def formal_charges(self, graph: Graph) -> Tensor:
        """(atoms,)."""
        return self.formal.index_select(0, graph.numbers.clamp(0, len(self.formal) - 1))

    def centred(self, values: Tensor, graph: Graph) -> Tensor:
        """(atoms, X), less each structure's mean."""
        return values - _mean(values, graph).index_select(0, graph.batch)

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
            values = self.centred(values, graph)
        if latent:
            return graph.sum(self._open_positions(graph)[:, :, None] * values[:, None])
        if self.target.per_atom:
            return values[:, None]
        return (_mean(values, graph) if self.target.intensive else graph.sum(values))[:, None]

    def offset(self, graph: Graph) -> Tensor:
        """What the total and the formal charges give without any features: (atoms or structures, 3, ..., 3)."""
        return self(graph.positions.new_zeros(graph.positions.shape[0], sum(irrep.dim for irrep in self.inputs)), graph)

    def decompose(self, tensors: Tensor) -> tuple[Tensor, ...]:
        """Cartesian tensors (items, 3^rank, ...) -> their components (items, 2L + 1, ...) in each of `irreps`."""
        return (
            (tensors.movedim(1, -1) @ self.matrix.T).movedim(-1, 1).split([irrep.dim for irrep in self.irreps], dim=1)
        )

    def extra_repr(self) -> str:
        return f"{self.irreps_in} -> {self.target.name}"


def _mean(values: Tensor, graph: Graph) -> Tensor:
    return graph.sum(values) / graph.sizes()[:, None]
