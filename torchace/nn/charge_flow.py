"""Keeping each molecule's atomic charges at a sum of zero, so that the dipoles of distant molecules add up.

Both rules here are linear maps from any per-atom values q to neutral ones q'. The moment of those is
Σ_i q'_i r_i = Σ_i q_i d_i, where the *arms* d_i depend on bond vectors alone, and so on no origin and no cell.
"""

from typing import NamedTuple

import torch
from ase.data import chemical_symbols
from torch import Tensor

from ..graph import Graph, geometry_of
from ..kernels.backend import array
from ..kernels.bonds import Geometry
from ..kernels.flows import MOMENTUM, STEPS, STRIDE, Fragments, Links
from .module import Module

DENSE_COLUMNS = 16
"""For more values than this on each atom, as in a design matrix, a dense matrix of weights takes less memory."""

TRACED_ROUNDS = 12
"""Of the search for fragments in an export, which cannot loop. That is enough for a chain of 10,000 cutoffs."""


class ChargeFlow(Module):
    """Its methods take a `geometry` from the fused kernel's caller. They then use its bonds, and give no gradients.

    Args:
        cutoffs: Å, as one number or a matrix that is indexed by two atomic numbers.
    """

    cutoffs: Tensor

    def __init__(self, cutoffs: float | Tensor) -> None:
        super().__init__()
        table = torch.as_tensor(cutoffs, dtype=torch.float64).expand(len(chemical_symbols), len(chemical_symbols))
        self.cutoff = float(table.max())
        self.register_tables(cutoffs=table.clone())
        self.table = table.numpy().copy()  # For the kernels, which stay on the CPU and in float64.

    def neutral(self, values: Tensor, graph: Graph, geometry: Geometry | None = None) -> Tensor:
        """(atoms, X) -> q', which adds up to zero over each connected fragment."""
        raise NotImplementedError

    def arms(self, graph: Graph, geometry: Geometry | None = None) -> Tensor:
        """(atoms, 3), Å."""
        raise NotImplementedError

    def _numbers(self, graph: Graph) -> Tensor:
        return graph.numbers.clamp(0, len(self.table) - 1)

    def _squared_ratios(self, vectors: Tensor, graph: Graph) -> Tensor:
        """(edges,): (r / cutoff)²."""
        centre, neighbour = (self._numbers(graph).index_select(0, atoms) for atoms in graph.edge_index)
        cutoffs = self.cutoffs.flatten().index_select(0, centre * len(self.table) + neighbour)
        return vectors.square().sum(1) / cutoffs.square()


class BondFlow(ChargeFlow):
    """Charge moves along bonds, whose weights w_ij = (1 - (r_ij / cutoff)⁴)² fall smoothly to zero:

        q'_i = Σ_j w_ij (φ_i - φ_j)

    The potential φ is a fixed number of steps towards making q' equal to q. In a compact molecule they get there, but
    for the sum of q, which is taken off in proportion to 1 + Σ_j w_ij. Across a weak bond they do not get far, so q'
    changes smoothly as molecules part.
    """

    def neutral(self, values: Tensor, graph: Graph, geometry: Geometry | None = None) -> Tensor:
        if geometry is not None:
            links = Links.of(geometry, array(self._numbers(graph)), self.table)
            return torch.from_numpy(links.outflow(links.potential(array(values)))).to(values)
        bonds = self._bonds(graph.vectors(), graph)
        return bonds.outflow(bonds.potential(values))

    def arms(self, graph: Graph, geometry: Geometry | None = None) -> Tensor:
        """The moment is -Σ_ij φ_i w_ij r_ij, and the map from q to φ is symmetric."""
        if geometry is not None:
            links = Links.of(geometry, array(self._numbers(graph)), self.table)
            return torch.from_numpy(-links.potential(links.pull)).to(graph.positions)
        vectors = graph.vectors()
        bonds = self._bonds(vectors, graph)
        pull = torch.zeros_like(graph.positions).index_add(0, graph.edge_index[0], bonds.weight * vectors)
        return -bonds.potential(pull)

    def _bonds(self, vectors: Tensor, graph: Graph) -> "_WeightedBonds":
        weight = (1 - self._squared_ratios(vectors, graph).square()).clamp(min=0).square()[:, None]
        total = torch.ones_like(graph.positions[:, :1]).index_add(0, graph.edge_index[0], weight)
        return _WeightedBonds(graph.edge_index[0], graph.edge_index[1], weight, total)


class _WeightedBonds(NamedTuple):
    """What `Links` is to the kernels."""

    centre: Tensor  # (edges,)
    neighbour: Tensor  # (edges,)
    weight: Tensor  # (edges, 1)
    total: Tensor  # (atoms, 1): 1 + Σ_j w_ij

    def outflow(self, phi: Tensor) -> Tensor:
        """Σ_j w_ij (φ_i - φ_j)."""
        if phi.shape[1] <= DENSE_COLUMNS:
            inflows = self.weight * phi.index_select(0, self.neighbour)
            return ((self.total - 1) * phi).index_add(0, self.centre, inflows, alpha=-1)
        atoms = phi.shape[0]
        matrix = phi.new_zeros(atoms * atoms).index_add(0, self.centre * atoms + self.neighbour, self.weight[:, 0])
        return (self.total - 1) * phi - matrix.view(atoms, atoms) @ phi

    def potential(self, source: Tensor) -> Tensor:
        strides = STRIDE / self.total
        phi = change = strides * source
        for _ in range(STEPS - 1):
            change = MOMENTUM * change + strides * (source - self.outflow(phi))
            phi = phi + change
        return phi


class FragmentFlow(ChargeFlow):
    """Each connected fragment loses its mean: q'_i = q_i - mean(q). That jumps when a fragment falls apart.

    A fragment that is connected to its own periodic images has arms only along the axes that are not periodic.
    """

    def neutral(self, values: Tensor, graph: Graph, geometry: Geometry | None = None) -> Tensor:
        return _less_means(values, self._fragments(graph, geometry).first)

    def arms(self, graph: Graph, geometry: Geometry | None = None) -> Tensor:
        first, cells, endless = self._fragments(graph, geometry)
        if self.backend != "export" and not graph.pbc.any():
            return _less_means(graph.positions, first)
        moves = (cells.to(graph.cell)[:, :, None] * graph.cell.index_select(0, graph.batch)).sum(1)
        return _less_means(torch.where(endless[:, None], graph.open_positions(), graph.positions + moves), first)

    def _fragments(self, graph: Graph, geometry: Geometry | None) -> "_Fragments":
        if self.backend == "export":
            return _traced_fragments(graph, self._squared_ratios(graph.vectors(), graph) < 1)
        found = Fragments.of(geometry or geometry_of(graph), array(self._numbers(graph)), self.table)
        return _Fragments._make(torch.from_numpy(table).to(graph.positions.device) for table in found)


class _Fragments(NamedTuple):
    """`Fragments` as tensors."""

    first: Tensor
    cells: Tensor
    endless: Tensor


def _less_means(values: Tensor, fragment: Tensor) -> Tensor:
    sums = torch.zeros_like(values).index_add(0, fragment, values)
    ones = torch.ones_like(values[:, :1])
    counts = torch.zeros_like(ones).index_add(0, fragment, ones)
    return values - sums.index_select(0, fragment) / counts.index_select(0, fragment)


def _traced_fragments(graph: Graph, inside: Tensor) -> _Fragments:
    """Without branches. Each atom points to another of its fragment, and knows by how many cells to move to join it.

    In a round, each atom that is pointed to takes the lowest of the pointers next door, and then all pointers are
    followed twice.
    """
    i = graph.edge_index[0]
    j = torch.where(inside, graph.edge_index[1], i)
    shifts = graph.shifts.detach() * inside[:, None]
    everyone = torch.ones_like(graph.batch).cumsum(0) - 1
    first, cells = everyone, torch.zeros_like(graph.positions.detach())

    def gaps() -> Tensor:
        """(edges, 3): the cells between the atom that i points to and the one that j points to."""
        return cells.index_select(0, j) - cells.index_select(0, i) - shifts

    for _ in range(TRACED_ROUNDS):
        offers, moves = torch.cat([first, first.index_select(0, j)]), torch.cat([cells, gaps()])
        # An offer with its own index in the low bits: the minimum then tells which it was. Ties go to the present one.
        ranked = offers * 2**32 + torch.ones_like(offers).cumsum(0) - 1
        takers = torch.cat([everyone, first.index_select(0, i)])
        best = torch.zeros_like(first).scatter_reduce(0, takers, ranked, "amin", include_self=False) % 2**32
        first, cells = offers.index_select(0, best), moves.index_select(0, best)
        for _ in range(2):
            first, cells = first.index_select(0, first), cells + cells.index_select(0, first)

    owner = first.index_select(0, i)
    loops = torch.zeros_like(cells[:, 0]).index_add(0, owner, gaps().abs().sum(1))
    unfinished = (owner != first.index_select(0, j)).any()
    # An index beyond the atoms raises an error, where a fragment that is still in pieces would give a wrong number.
    return _Fragments(first + unfinished * 2**32, cells, loops.index_select(0, first) > 0)
