"""Moments, charges and other inputs as factors of the one-particle functions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..basis.cartesian import CartesianBasis
from ..basis.states import PolynomialTerms, StateTables
from ..graph import Graph
from ..inputs import Input
from .module import Module
from .polynomial import Polynomial


class FixedPolynomial(Module):
    """Polynomials whose coefficients are not learned: out[output] = Σ_terms value Π x[monomials]."""

    value: Tensor

    def __init__(self, terms: PolynomialTerms) -> None:
        super().__init__()
        self.variables = int(terms.monomials.max()) + 1
        self.polynomial = Polynomial(terms.output, terms.monomials, self.variables, int(terms.output.max()) + 1)
        self.register_tables(value=self.polynomial.ordered(terms.value[None]))

    def forward(self, x: Tensor) -> Tensor:
        """Return the polynomials (outputs, items) of x (variables, items)."""
        return self.polynomial.evaluate(self.value, x[: self.variables])


class InputIrreps(Module):
    """One input as (value - offset) / scale in its irreps, which is zero for an element that does not carry it.

    A moment is not shifted, and is followed by (|m|² - offset²) / scale².
    """

    matrix: Tensor
    offsets: Tensor
    factors: Tensor
    defined_by = ("tensor", "offsets", "factors")

    def __init__(self, used: Input, basis: CartesianBasis) -> None:
        super().__init__()
        self.tensor = used.tensor
        offsets = torch.tensor(used.offsets, dtype=torch.float64)
        carriers = torch.tensor(used.carriers, dtype=torch.float64)
        self.register_tables(matrix=basis.matrix, offsets=offsets, factors=carriers / used.scale)

    def forward(self, graph: Graph, species: Tensor) -> Tensor:
        """Return the irreps of the graph's input, as (components, atoms)."""
        if self.tensor.name == "total_charge":  # Per atom, so that a supercell has the same state as its cell.
            values = graph.total_charge / graph.sizes()
        elif self.tensor.name in graph.inputs:
            values = graph.inputs[self.tensor.name]
        else:
            raise ValueError(f"the model depends on {self.tensor.name}, which the graph lacks; use model.graph(atoms)")
        if not self.tensor.per_atom:
            values = values.index_select(0, graph.batch)
        components = self.matrix @ values.reshape(species.shape[0], self.matrix.shape[1]).T
        offsets, factors = self.offsets.index_select(0, species), self.factors.index_select(0, species)
        if self.tensor.name == "magmoms":
            length_change = (components.square().sum(0, keepdim=True) - offsets**2) * factors**2
            return torch.cat([components * factors, length_change])
        return (components - offsets) * factors


class States(Module):
    """The equivariant polynomials S in each atom's inputs. As polynomials they are smooth where a moment is zero."""

    def __init__(self, inputs: Sequence[Input], tables: StateTables) -> None:
        super().__init__()
        self.inputs = tuple(inputs)
        self.tables = tables
        self.rows = int(tables.states.output.max()) + 1
        self.readers: list[InputIrreps] = torch.nn.ModuleList(  # type: ignore[assignment]
            InputIrreps(used, basis) for used, basis in zip(inputs, tables.cartesian, strict=True)
        )
        self.functions = FixedPolynomial(tables.states)
        self.angular = FixedPolynomial(tables.angular)

    def forward(self, graph: Graph, species: Tensor) -> Tensor:
        """Return S, as (components of all states, atoms)."""
        one = torch.ones_like(graph.positions.T[:1])
        return self.functions(torch.cat([one, *(reader(graph, species) for reader in self.readers)]))

    def couple(self, Y: Tensor, S: Tensor, neighbour: Tensor) -> Tensor:
        """Return [Y_l ⊗ the neighbour's state] as (components, edges), given each edge's `neighbour` atom."""
        return self.angular(torch.cat([Y, S.gather(1, neighbour.expand(S.shape[0], -1))]))
