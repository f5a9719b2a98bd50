"""Layers with channels: the same expansion, with learned one-particle functions in place of all of them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ..basis.layers import LayerTables, starts_of
from ..graph import Graph
from ..irreps import Irrep, parse_irreps
from ..kernels.backend import array, indices, uses_kernels
from ..kernels.lanes import lane_count
from ..kernels.messages import Edges, Messages, Paths
from .harmonics import SphericalHarmonics
from .module import Module
from .polynomial import Polynomial
from .radial import RadialBasis

IDENTITY = 8
"""The length of an element's embedding, from which each layer takes the weights of its contraction."""


def edge_functions(
    radial: RadialBasis, harmonics: SphericalHarmonics, graph: Graph, species: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Radial functions and harmonics as (functions, edges), in the modules' precision, and the edges within reach."""
    vectors, edge_index = graph.vectors().to(radial.cutoffs.dtype), graph.edge_index
    r = vectors.square().sum(1).sqrt()
    if radial.backend != "export":
        inside = r < radial.cutoff
        if not inside.all():
            vectors, r, edge_index = vectors[inside], r[inside], edge_index[:, inside]
    centre, neighbour = (species.index_select(0, atoms) for atoms in edge_index)
    return radial(r, centre, neighbour).T, harmonics(vectors).T, edge_index


def normal(random: torch.Generator | None, *shape: int) -> nn.Parameter:
    """All weights are of order one, so that one step size suits them. Each use divides by the root of its fan-in."""
    return nn.Parameter(torch.randn(shape, generator=random, dtype=torch.float64))


class Linear(Module):
    """Mixes the channels of each irrep in (components, atoms, channels), and adds up the irreps of one kind."""

    source: Tensor
    target: Tensor
    matrix: Tensor
    norms: Tensor

    def __init__(
        self, given: Sequence[Irrep], wanted: Sequence[Irrep], channels: int, random: torch.Generator | None
    ) -> None:
        super().__init__()
        sources, targets = starts_of(given), starts_of(wanted)
        pairs = [(k, wanted.index(irrep)) for k, irrep in enumerate(given) if irrep in wanted]
        rows = [(sources[k] + m, targets[j] + m, n) for n, (k, j) in enumerate(pairs) for m in range(given[k].dim)]
        source, target, matrix = torch.tensor(rows).T
        norms = [(channels * given.count(given[k])) ** -0.5 for k, _ in pairs]
        self.register_tables(
            source=source, target=target, matrix=matrix, norms=torch.tensor(norms).double()[:, None, None]
        )
        self.selects = len(rows) < sources[-1]
        self.sums = target.tolist() != list(range(targets[-1]))
        self.size = targets[-1]
        self.weight = normal(random, len(pairs), channels, channels)

    def forward(self, x: Tensor) -> Tensor:
        if self.selects:
            x = x.index_select(0, self.source)
        y = torch.bmm(x, (self.weight * self.norms).index_select(0, self.matrix))
        return y.new_zeros(self.size, *y.shape[1:]).index_add(0, self.target, y) if self.sums else y


class ChannelPool(Module):
    """Σ_j R_c(r) [h_jc ⊗ Y_l], where each channel c of each path has a radial function of its own, R = Σ_k W_k g_k."""

    path: Tensor
    state: Tensor
    harmonic: Tensor
    coupling: Tensor

    def __init__(self, tables: LayerTables, functions: int, channels: int, random: torch.Generator | None) -> None:
        super().__init__()
        starts = starts_of(parse_irreps(tables.irreps_in))
        ranges = [(starts[k], starts[k + 1], l**2, (l + 1) ** 2) for k, l in tables.paths.tolist()]
        pairs = {(a, b): p for p, (a0, a1, b0, b1) in enumerate(ranges) for a in range(a0, a1) for b in range(b0, b1)}
        output, monomials, value = tables.messages
        pair = [list(pairs).index((a, b)) for a, b in monomials.tolist()]
        self.paths = Paths(
            indices(ranges), indices(output), indices(pair), array(value), len(pairs), int(output.max()) + 1
        )
        state, harmonic = torch.tensor(list(pairs)).T
        coupling = value.new_zeros(self.paths.outputs, len(pairs)).index_put((output, torch.tensor(pair)), value)
        self.register_tables(path=torch.tensor(list(pairs.values())), state=state, harmonic=harmonic, coupling=coupling)
        self.weight = normal(random, len(ranges), functions, channels)

    def forward(self, g: Tensor, Y: Tensor, h: Tensor, edge_index: Tensor) -> Tensor:
        """g and Y are (functions, edges), and h is (components, atoms, channels), as is the result."""
        twin = partial(self._twin, edge_index)
        if not uses_kernels(self.backend, h):
            return twin(self.weight, g, Y, h)
        (centre, neighbour), dtype, W = array(edge_index), array(g).dtype, self.weight
        edges = Edges(centre, neighbour, np.flatnonzero(np.diff(centre, prepend=-1, append=-1)))
        pool = Messages(twin, self.paths._replace(value=self.paths.value.astype(dtype)), edges)
        if missing := -h.shape[2] % lane_count(dtype):
            return pool(nn.functional.pad(W, (0, missing)), g, Y, nn.functional.pad(h, (0, missing)))[:, :, :-missing]
        return pool(W, g, Y, h)

    def _twin(self, edge_index: Tensor, W: Tensor, g: Tensor, Y: Tensor, h: Tensor) -> Tensor:
        R, states = (g.T @ W).index_select(0, self.path), h.index_select(1, edge_index[1]).index_select(0, self.state)
        terms = R * states * Y.index_select(0, self.harmonic)[:, :, None]
        pooled = h.new_zeros(terms.shape[0], *h.shape[1:]).index_add(1, edge_index[0], terms)
        return (self.coupling @ pooled.flatten(1)).unflatten(1, h.shape[1:])


class ChannelLayer(Module):
    """h -> Σ_f w_f(element) B_f(A) in each channel, where A is the neighbours' pooled h plus the atom's own.

    h is (components, atoms, channels) on both sides. `torchace.nn.Layer` offers this in e3nn's layout.
    """

    value: Tensor

    def __init__(
        self, tables: LayerTables, functions: int, channels: int, identity: int, random: torch.Generator | None
    ) -> None:
        super().__init__()
        states, base, outputs, messages = (
            parse_irreps(getattr(tables, f"irreps_{name}")) for name in ("in", "base", "out", "messages")
        )
        self.send = Linear(states, states, channels, random)
        self.pool = ChannelPool(tables, functions, channels, random)
        self.receive = Linear(messages + states, base, channels, random)
        self.weight = normal(random, tables.functions, identity, channels)
        output, monomials, value = tables.contraction
        variables = 1 + tables.functions + starts_of(base)[-1]
        self.polynomial = Polynomial(output, monomials, variables, starts_of(outputs)[-1], first_apart=True)
        self.register_tables(value=self.polynomial.ordered(value[None]))
        self.update = Linear(outputs + states, outputs, channels, random)

    def forward(self, h: Tensor, g: Tensor, Y: Tensor, edge_index: Tensor, identity: Tensor) -> Tensor:
        A = self.receive(torch.cat([self.pool(g, Y, self.send(h), edge_index), h]))
        A = A * (1 + A.square().mean((0, 2), keepdim=True)).rsqrt()  # Bounded, so that its powers cannot run away.
        x = torch.cat([torch.ones_like(A[:1]), identity @ self.weight, A])
        B = self.polynomial.evaluate(self.value, x.flatten(1)).unflatten(1, h.shape[1:])
        return self.update(torch.cat([B, h]))


class Gate(Module):
    """The invariants pass through a hidden layer, which scales every other irrep's channels."""

    row: Tensor

    def __init__(self, irreps: Sequence[Irrep], channels: int, random: torch.Generator | None) -> None:
        super().__init__()
        self.register_tables(
            row=torch.tensor([k for k, irrep in enumerate(irreps[1:]) for _ in range(irrep.dim)]).long()
        )
        self.hidden = normal(random, 2, channels, channels)
        self.gates = normal(random, len(irreps) - 1, channels, channels)

    def forward(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The invariants (atoms, 3 channels), and the rest (components, atoms, channels)."""
        scalars, tensors = h.split([1, h.shape[0] - 1])
        hidden = nn.functional.silu(scalars @ (self.hidden * h.shape[2] ** -0.5))
        if len(self.gates):
            gates = torch.sigmoid(hidden[1] @ (self.gates * h.shape[2] ** -0.5))
            tensors = 2 * tensors * gates.index_select(0, self.row)
        return torch.cat([scalars, hidden]).transpose(0, 1).flatten(1), tensors
