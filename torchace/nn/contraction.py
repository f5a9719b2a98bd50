"""From the atomic base to equivariant features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..basis.counting import count_functions
from ..basis.selection import Selection
from ..basis.tables import CouplingTable, coupling_table
from ..irreps import format_irreps, parse_irreps
from .atomic_base import OneParticleBasis
from .expansion import Expansion, variables
from .module import Module


class SymmetricContraction(Module):
    """Equivariant polynomials of the atomic base, G_i = Σ_f c[element of i, f] B_f(A_i), one for each output irrep.

    The B_f are the complete, linearly independent products within the degree limits. The degree of a product is the
    sum of n + l_weight · l over its factors. A `0e` output includes the constant.

    Args:
        base: The one-particle basis whose output this module will be given. It does not become a child module.
        irreps_out: Such as `"0e+1o+2e"`.
        max_degree: The limit for products of 1, 2, ... factors. Its length is the correlation order.
        l_weight: The cost of a unit of l in the degree.
        tables: Ready coupling tables. With them the weights start at zero instead of at random.

    Attributes:
        expansions: One for each output irrep, with its `weight`, `basis(A)` and `labels()`.
    """

    def __init__(
        self,
        base: OneParticleBasis,
        irreps_out: str,
        max_degree: Sequence[float] = (),
        l_weight: float = 1.0,
        *,
        tables: Sequence[CouplingTable] | None = None,
    ) -> None:
        super().__init__()
        irreps = parse_irreps(irreps_out)
        self.irreps_out = format_irreps(irreps)
        fresh = tables is None
        if tables is None:
            selection, factors = Selection(tuple(max_degree), l_weight, base.inputs), base.factors
            built = {irrep: coupling_table(factors, selection.products(factors, irrep), irrep) for irrep in set(irreps)}
            tables = [built[irrep] for irrep in irreps]
        self.expansions: list[Expansion] = nn.ModuleList(  # type: ignore[assignment]
            Expansion(base, irrep, table) for irrep, table in zip(irreps, tables, strict=True)
        )
        if fresh:
            for expansion in self.expansions:
                nn.init.normal_(expansion.weight, std=max(1, expansion.functions) ** -0.5)

    @staticmethod
    def count(base: OneParticleBasis, irreps_out: str, max_degree: Sequence[float], l_weight: float = 1.0) -> list[int]:
        """The number of basis functions per central element for each output irrep, without building any."""
        selection = Selection(tuple(max_degree), l_weight, base.inputs)
        return [count_functions(base.factors, selection, irrep, 1)[0] for irrep in parse_irreps(irreps_out)]

    def fold(self) -> list[Tensor]:
        return [expansion.fold() for expansion in self.expansions]

    def forward(self, A: Tensor, species: Tensor, folded: Sequence[Tensor] | None = None) -> Tensor:
        """A (atoms, components) and element indices (atoms,) -> (atoms, dimension of `irreps_out`).

        `folded` is the result of `fold()`, for a caller who has taken it out of the autograd graph.
        """
        x = variables(A)
        pairs = zip(self.expansions, folded or self.fold(), strict=True)
        return torch.cat([expansion.polynomial(c, x, species) for expansion, c in pairs]).T
