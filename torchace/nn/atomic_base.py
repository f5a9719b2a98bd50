"""The one-particle basis and its sum over neighbours."""

from collections.abc import Sequence

import torch
from ase.data import atomic_numbers, chemical_symbols
from torch import Tensor

from ..basis.selection import Factor
from ..graph import Graph
from ..irreps import format_irreps
from ..kernels.pool import pool
from .harmonics import SphericalHarmonics
from .module import Module
from .radial import RadialBasis


class OneParticleBasis(Module):
    """The atomic base A_(i μ n l m) = Σ_j δ(μ, element of j) R_n(r_ji) Y_l^m(r̂_ji).

    Args:
        elements: Chemical symbols. Their order defines the element indices.
        radial: The radial functions, such as `ChebyshevBasis(8, cutoff=5.0, r0=2.0)`.
        l_max: Keep every radial function with every l up to this.
        factors: Instead of `l_max`, exactly these (l, element index, n).

    Attributes:
        factors: The (l, element, n) of each irrep in the output, sorted.
        irreps_out: The output's irreps, as a string that `e3nn.o3.Irreps` reads.
    """

    element_index: Tensor
    terms: Tensor
    columns: Tensor

    def __init__(
        self,
        elements: Sequence[str],
        radial: RadialBasis,
        l_max: int | None = None,
        *,
        factors: Sequence[tuple[int, int, int]] = (),
    ) -> None:
        super().__init__()
        self.elements = tuple(elements)
        if (l_max is None) == (not factors):
            raise ValueError("give either l_max or factors")
        if l_max is not None:
            radial_indices = range(1, radial.size + 1)
            factors = [(l, mu, n) for l in range(l_max + 1) for mu in range(len(elements)) for n in radial_indices]
        self.factors = tuple(sorted(Factor(*factor) for factor in factors))
        self.irreps_out = format_irreps(factor.irrep for factor in self.factors)
        self.radial = radial
        self.harmonics = SphericalHarmonics(max(factor.l for factor in self.factors))

        # All elements share the products R_n Y_lm, and each pools them into a slot of its own.
        components = [((f.n - 1, f.l**2 + m), f.element) for f in self.factors for m in range(f.irrep.dim)]
        terms = {term: k for k, term in enumerate(sorted({term for term, _ in components}))}
        self.register_tables(
            element_index=_element_index(self.elements),
            terms=torch.tensor(list(terms), dtype=torch.int32).T.contiguous(),
            columns=torch.tensor([element * len(terms) + terms[term] for term, element in components]),
        )

    @property
    def cutoff(self) -> float:
        return self.radial.cutoff

    def lookup(self, numbers: Tensor) -> Tensor:
        """`species`, with -1 for an unknown element instead of an error."""
        return self.element_index.index_select(0, numbers.clamp(0, len(self.element_index) - 1))

    def species(self, numbers: Tensor) -> Tensor:
        """Atomic numbers (atoms,) -> indices into `elements`."""
        species = self.lookup(numbers)
        if self.backend == "export":  # A traced graph cannot branch, so an export checks its input separately.
            return species.clamp(min=0)
        if (species < 0).any():
            unknown = numbers[species < 0].unique().tolist()
            names = ", ".join(chemical_symbols[z] if 0 <= z < len(chemical_symbols) else f"Z = {z}" for z in unknown)
            raise ValueError(f"unknown element {names}: the model only knows {', '.join(self.elements)}")
        return species

    def forward(self, graph: Graph) -> Tensor:
        """(atoms, dimension of `irreps_out`)."""
        species = self.species(graph.numbers)
        R, Y = self.edge_functions(graph.vectors(), graph, species)
        return self.pool(R, Y, graph.edge_index[0], species.shape[0], species.index_select(0, graph.edge_index[1]))

    def edge_functions(self, vectors: Tensor, graph: Graph, species: Tensor) -> tuple[Tensor, Tensor]:
        """The radial and the angular functions of each bond vector, both as (functions, edges)."""
        centre, neighbour = (species.index_select(0, atoms) for atoms in graph.edge_index)
        return self.radial(vectors.square().sum(1).sqrt(), centre, neighbour).T, self.harmonics(vectors).T

    def pool(self, R: Tensor, Y: Tensor, group: Tensor, groups: int, neighbour: Tensor) -> Tensor:
        """(groups, components of A): Σ δ R Y over the edges of each group, given each edge's neighbour element."""
        elements = len(self.elements)
        pooled = pool(R, Y, self.terms, group * elements + neighbour, groups * elements, self.backend)
        return pooled.reshape(groups, elements * self.terms.shape[1]).gather(1, self.columns.expand(groups, -1))

    def extra_repr(self) -> str:
        return f"elements={self.elements}, cutoff={self.cutoff}, irreps_out={self.irreps_out}"


def _element_index(elements: Sequence[str]) -> Tensor:
    """Atomic number -> index, or -1. The last entry stands for all numbers beyond the periodic table."""
    if not elements or len(set(elements)) < len(elements) or not set(elements) <= set(chemical_symbols[1:]):
        raise ValueError(f"elements are {list(elements)}; expected distinct chemical symbols, like ['H', 'O']")
    index = torch.full((len(chemical_symbols) + 1,), -1)
    index[[atomic_numbers[symbol] for symbol in elements]] = torch.arange(len(elements))
    return index
