"""A stack of layers as one differentiable operation, in blocks of atoms and on several threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from .duals import Dual
from .element_pooling import BREAK_EVEN
from .halo import Halo
from .harmonics import HarmonicsOperation
from .lanes import lane_count
from .layer import (
    AtomBlock,
    Intermediates,
    LayerInputs,
    LayerPlan,
    LayerSums,
    Weights,
    aligned,
    copied,
    layer_adjoint,
    layer_forward,
    linear,
    linear_adjoint,
    zeros,
)
from .messages import Edges
from .operation import Operation
from .threads import in_parallel, kernel_threads

Result = TypeVar("Result")

BLOCK_ATOMS = 80
"""A block has at most this many atoms, so that its intermediate results stay in the second-level cache."""

WORK_PER_THREAD = 50_000
"""A thread gets at least this many edges times channels. Waking it for less costs more than it saves."""

KEPT_BYTES = 2**28
"""If the blocks' intermediate results would take more bytes than this, the adjoint computes them again."""


@dataclass
class Stack(Operation):
    """The operation that takes the states h (components, atoms, channels) through all layers.

    Its operands are each layer's `Weights`, the vectors (3, edges), the radial functions g (functions, edges), and h.

    Attributes:
        edges: The edges, sorted by their centres.
        transposed: The transposed weights, from a caller who wants no derivatives by the weights. They save time and
            memory.
        halo: The exchange with other processes, if the structure is divided among them.
        pools_by_element: Whether the first layer may use `element_pooling`. For that, h must be one scalar that depends
            on the element alone, and no derivatives by it or by the weights may be wanted.
        shares: The blocks of atoms that each thread takes.
    """

    twin: Callable[..., Tensor]
    plans: Sequence[LayerPlan]
    harmonics: HarmonicsOperation
    edges: Edges
    species: np.ndarray
    transposed: Sequence[Weights] = ()
    halo: Halo | None = None
    pools_by_element: bool = False
    inputs: list[LayerInputs] = field(default_factory=list)
    kept: dict[tuple[int, int], Intermediates] = field(default_factory=dict)  # by layer and first atom

    def __post_init__(self) -> None:
        self.weights = len(Weights._fields) * len(self.plans)
        atoms = self.halo.owned if self.halo else len(self.species)
        work = len(self.edges.neighbour) * self.plans[0].contraction.channels
        count = max(1, min(kernel_threads(), work // WORK_PER_THREAD, atoms))
        blocks = count * -(-atoms // (count * BLOCK_ATOMS))
        ends = [atoms * k // blocks for k in range(blocks + 1)]
        every = [AtomBlock(slice(*pair), self.edges, self.species, self.harmonics) for pair in pairwise(ends)]
        self.shares = [every[k::count] for k in range(count)]
        if self.pools_by_element:
            elements = int(np.count_nonzero(np.bincount(self.species)))
            self.pools_by_element = len(self.edges.neighbour) >= BREAK_EVEN * atoms * elements

    def forward(self, *operands: Any) -> np.ndarray:
        weights, vectors, g, h = self._unpacked(operands)
        rows = sum(plan.receive.targets for plan in self.plans)
        if not self.transposed:
            rows += sum(plan.receive.sources + plan.update.sources for plan in self.plans)
        keeps = rows * h[:, 0, : self.halo.owned if self.halo else None].nbytes < KEPT_BYTES
        self.inputs, self.kept = [], {}
        for index, (plan, W) in enumerate(zip(self.plans, weights, strict=True)):
            if self.halo and index:
                self.halo.spread(np.moveaxis(h, 2, 0))
            elements = self.species if self.pools_by_element and not index else None
            self.inputs.append(LayerInputs(g, h, linear(h, W.send, plan.send), elements))
            h = self._for_blocks((len(h), plan.update.targets, *h.shape[2:]), h)
            self._on_threads(partial(self._forward, index, W, vectors, h, keeps))
        return h[-1]

    def _forward(
        self, index: int, W: Weights, vectors: np.ndarray, out: np.ndarray, keeps: bool, share: list[AtomBlock]
    ) -> None:
        for block in share:
            found = self._intermediates(index, W, block, vectors)
            out[:, :, block.atoms] = linear(found.Z, W.update, self.plans[index].update)
            if keeps:
                self.kept[index, block.atoms.start] = found.for_fixed_weights() if self.transposed else found

    def _intermediates(self, index: int, W: Weights, block: AtomBlock, vectors: np.ndarray) -> Intermediates:
        """Return a block's intermediate results in one layer, as they were kept or else computed anew."""
        if (index, block.atoms.start) in self.kept:
            return self.kept[index, block.atoms.start]
        first = self.kept.get((0, block.atoms.start))
        return layer_forward(
            self.plans[index], W, block, self.inputs[index], first.Y if first else block.angular(vectors)
        )

    def adjoint(self, wanted: Sequence[bool], seed: np.ndarray, *operands: Any) -> list[Any]:
        weights, vectors, g, h = self._unpacked(operands)
        if len(h) > 1 or len(self.inputs[0].h) > 1:  # What is kept has other slopes.
            self.forward(*operands)
        of_weights, of_edges = any(wanted[: self.weights]), any(wanted[self.weights : -1])
        parts, functions, edges = len(g), g.shape[1], g.shape[2] if of_edges else 0
        by_edges = np.zeros((3, edges), g.dtype), zeros((parts, edges, functions + -functions % lane_count(g.dtype)), g)
        by_weights: list[Any] = []
        by_h = zeros((len(h), *seed.shape), seed)
        by_h[0] = seed
        for index in reversed(range(len(self.plans))):
            W, given = weights[index], self.inputs[index]
            transposed = self.transposed[index] if self.transposed else W.transposed()
            own = self._for_blocks(given.h.shape, h)
            work = partial(self._adjoint, index, W, transposed, vectors, by_h, own, by_edges, of_weights)
            sums, *others = self._on_threads(work)
            for other in others:
                for whole, part in zip((*sums.weights, sums.sent), (*other.weights, other.sent), strict=True):
                    whole += part
            if index or of_weights or wanted[-1]:
                by_h = linear_adjoint(sums.sent, given.h, transposed.send, self.plans[index].send, sums.weights.send)
                by_h += own
            if self.halo and index:
                self.halo.collect(np.moveaxis(by_h, 2, 0))
            by_weights[:0] = sums.weights._replace(radial=sums.weights.radial[-1], products=sums.weights.products[-1])
        return [*by_weights, by_edges[0], by_edges[1][-1, :, :functions].T, by_h[-1] if wanted[-1] else None]

    def _adjoint(
        self,
        index: int,
        W: Weights,
        transposed: Weights,
        vectors: np.ndarray,
        seed: np.ndarray,
        by_h: np.ndarray,
        by_edges: tuple[np.ndarray, np.ndarray],
        of_weights: bool,
        share: list[AtomBlock],
    ) -> LayerSums:
        given, (by_vectors, by_g) = self.inputs[index], by_edges
        sums = LayerSums(_zero_weights(W, len(seed), of_weights), zeros(given.sent.shape, seed))
        for block in share:
            kept, own = self._intermediates(index, W, block, vectors), copied(seed[:, :, block.atoms])
            by = layer_adjoint(self.plans[index], W, transposed, block, given, kept, own, sums, by_g)
            by_h[:, :, block.atoms] = by.h
            if by_vectors.size:
                by_vectors[:, block.span] += block.angular_adjoint(by.Y, vectors)
        return sums

    def _for_blocks(self, shape: Sequence[int], like: np.ndarray) -> np.ndarray:
        """Return an array for the blocks to fill. No block has ghosts, so their entries are set to zero here."""
        return zeros(shape, like) if self.halo else aligned(shape, like)

    def _on_threads(self, work: Callable[[list[AtomBlock]], Result]) -> list[Result]:
        return in_parallel(lambda k: work(self.shares[k]), len(self.shares), len(self.shares))

    def _unpacked(self, operands: Sequence[Any]) -> tuple[list[Weights], np.ndarray, np.ndarray, np.ndarray]:
        """Return the weights by layer, and the vectors, g and h with a leading axis of values and slopes."""
        vectors, g, h = (np.stack(x) if isinstance(x, Dual) else x[None] for x in operands[self.weights :])
        return by_layer(operands[: self.weights]), vectors, g, h


def by_layer(weights: Sequence[Any]) -> list[Weights]:
    """Group a flat sequence of weights into the `Weights` of each layer."""
    size = len(Weights._fields)
    return [Weights._make(weights[start : start + size]) for start in range(0, len(weights), size)]


def _zero_weights(W: Weights, parts: int, wanted: bool) -> Weights:
    if not wanted:
        return _no_weights(parts, W.send.dtype)
    send, receive, update = (zeros(x.shape, x) for x in (W.send, W.receive, W.update))
    radial, products = (zeros((parts, *x.shape), x) for x in (W.radial, W.products))
    return Weights(send, radial, receive, products, update)


@cache
def _no_weights(parts: int, dtype: np.dtype) -> Weights:
    matrices = np.empty((0, 0, 0), dtype)
    return Weights(
        matrices, np.empty((parts, 0, 0, 0, 0), dtype), matrices, np.empty((parts, 0, 0, 0), dtype), matrices
    )
