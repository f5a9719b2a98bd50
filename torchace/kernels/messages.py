"""Pooling with channels: the neighbours' states times learned radial functions and harmonics, with lanes over channels.

    P[a, b, i, c] = Σ_(edges i ← j) (Σ_k W[path of a and b, k, c] g[k, edge]) h[a, j, c] Y[b, edge]

Each atom's P is then coupled to irreps. Nothing with a channel axis is stored for an edge.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .backend import kernel, step
from .duals import add, clear, result, value
from .lanes import at, load, splat, store, total, zero
from .operation import Operation
from .tiles import workspace


class Paths(NamedTuple):
    ranges: np.ndarray  # (paths, 4): the first and last + 1 rows of h, and of Y. P lists their pairs in this order.
    output: np.ndarray  # (terms,): out[output] += value P[pair]
    pair: np.ndarray
    value: np.ndarray
    pairs: int
    outputs: int


class Edges(NamedTuple):
    centre: np.ndarray
    neighbour: np.ndarray
    runs: np.ndarray  # where the centre changes. Any order of edges is right; sorted ones are fastest.


class Operands(NamedTuple):
    W: Any  # (paths, functions, channels), with whole lanes of channels
    g: Any  # (functions, edges)
    Y: Any  # (rows, edges)
    h: Any  # (rows, atoms, channels)


@dataclass
class Messages(Operation):
    """`Operands` -> (outputs, atoms, channels)."""

    twin: Callable[..., Tensor]
    paths: Paths
    edges: Edges
    weights = 1

    def forward(self, W: np.ndarray, g: Any, Y: Any, h: Any) -> np.ndarray:
        out, longest = np.zeros((self.paths.outputs, *value(h).shape[1:]), W.dtype), self._longest()
        work = workspace(self.paths.pairs, W), workspace(longest, g), workspace(longest, g)
        _forward(out, self.paths, self.edges, Operands(W, g, Y, h), work)
        return out

    def adjoint(self, wanted: Sequence[bool], seed: np.ndarray, W: np.ndarray, g: Any, Y: Any, h: Any) -> Operands:
        out, longest = Operands._make(np.zeros(value(x).shape, W.dtype) for x in (W, g, Y, h)), self._longest()
        work = *(workspace(longest, g) for _ in range(4)), workspace(self.paths.pairs, W)
        lanes = workspace((len(out.g) + len(out.Y)) * longest * (wanted[1] or wanted[2]), W)
        _adjoint(out, wanted[0], seed, self.paths, self.edges, Operands(W, g, Y, h), work, lanes)
        return out

    def _longest(self) -> int:
        return int((self.edges.runs[1:] - self.edges.runs[:-1]).max(initial=0))


@step
def _combine(out: Any, x: Any, first: int, stride: int, V: np.ndarray, row: int, skip: int, size: int, n: int) -> None:
    """out[e] = Σ_(k < size) x[first + k stride + e] V[row + k skip], with up to four rows of V held in registers."""
    k = 0
    while k < size:
        a, b, nothing = first + k * stride, row + k * skip, zero(out)
        if size - k < 3:
            V0 = load(V, b)
            for e in range(n):
                store(out, e, (load(out, e) if k else nothing) + splat(x, a + e) * V0)
            k += 1
            continue
        V0, V1, V2 = load(V, b), load(V, b + skip), load(V, b + 2 * skip)
        V3, last = (load(V, b + 3 * skip), a + 3 * stride) if size - k > 3 else (zero(V), a)
        for e in range(n):
            low = (load(out, e) if k else nothing) + splat(x, a + e) * V0 + splat(x, a + stride + e) * V1
            store(out, e, low + splat(x, a + 2 * stride + e) * V2 + splat(x, last + e) * V3)
        k += 4


@step
def _project(out: np.ndarray, row: int, skip: int, x: Any, first: int, stride: int, V: Any, size: int, n: int) -> None:
    """out[row + k skip] += Σ_e x[first + k stride + e] V[e] for k < size, four at a time: the adjoint of `_combine`."""
    for k in range(0, size, 4):
        a = first + k * stride
        b, c, d = (
            a + min(1, size - k - 1) * stride,
            a + min(2, size - k - 1) * stride,
            a + min(3, size - k - 1) * stride,
        )
        A = B = C = D = result(zero(V))
        for e in range(n):
            v = load(V, e)
            A, B = A + result(splat(x, a + e) * v), B + result(splat(x, b + e) * v)
            C, D = C + result(splat(x, c + e) * v), D + result(splat(x, d + e) * v)
        for offset, subtotal in enumerate((A, B, C, D)):
            if k + offset < size:
                add(out, row + (k + offset) * skip, subtotal)


@step
def _outer(lanes: np.ndarray, first: int, U: Any, V: np.ndarray, row: int, skip: int, size: int, n: int) -> None:
    """lanes[(first + k) n + e] += U[e] V[row + k skip]: the derivative of `_combine` by x, lane by lane."""
    for k in range(size):
        v = load(V, row + k * skip)
        for e in range(n):
            add(lanes, (first + k) * n + e, result(load(U, e)) * v)


@kernel
def _forward(out: np.ndarray, paths: Paths, edges: Edges, operands: Operands, work: Any) -> None:
    (W, g, Y, h), (P, R, messages) = operands, work
    atoms, count, functions, tiles = out.shape[1], len(edges.centre), W.shape[1], W.shape[2] // P.shape[1]
    for run in range(len(edges.runs) - 1):
        start, n = edges.runs[run], edges.runs[run + 1] - edges.runs[run]
        for tile in range(tiles):
            clear(P, 0, paths.pairs)
            pair = 0
            for path, (a0, a1, b0, b1) in enumerate(paths.ranges):
                _combine(R, g, start, count, W, path * functions * tiles + tile, tiles, functions, n)
                for a in range(a0, a1):
                    for e in range(n):
                        store(
                            messages,
                            e,
                            load(R, e) * load(h, (a * atoms + at(edges.neighbour, start + e)) * tiles + tile),
                        )
                    _project(P, pair, 1, Y, b0 * count + start, count, messages, b1 - b0, n)
                    pair += b1 - b0
            for term in range(len(paths.value)):
                row = (at(paths.output, term) * atoms + edges.centre[start]) * tiles + tile
                add(out, row, splat(paths.value, term) * load(P, at(paths.pair, term)))


@kernel
def _adjoint(
    by: Operands,
    of_weights: bool,
    seed: np.ndarray,
    paths: Paths,
    edges: Edges,
    operands: Operands,
    work: Any,
    lanes: np.ndarray,
) -> None:
    """The derivatives by g and Y are left out if `lanes`, in which they gather, has no room."""
    (W, g, Y, h), (R, by_R, messages, by_messages, omega) = operands, work
    atoms, count, functions, tiles = seed.shape[1], len(edges.centre), W.shape[1], W.shape[2] // omega.shape[1]
    for run in range(len(edges.runs) - 1):
        start, n = edges.runs[run], edges.runs[run + 1] - edges.runs[run]
        clear(lanes, 0, min(len(lanes), (functions + len(by.Y)) * n))
        for tile in range(tiles):
            clear(omega, 0, paths.pairs)
            for term in range(len(paths.value)):
                row = (at(paths.output, term) * atoms + edges.centre[start]) * tiles + tile
                add(omega, at(paths.pair, term), splat(paths.value, term) * load(seed, row))
            pair = 0
            for path, (a0, a1, b0, b1) in enumerate(paths.ranges):
                weights = path * functions * tiles + tile
                _combine(R, g, start, count, W, weights, tiles, functions, n)
                for a in range(a0, a1):
                    _combine(by_messages, Y, b0 * count + start, count, omega, pair, 1, b1 - b0, n)
                    for e in range(n):
                        row = (a * atoms + at(edges.neighbour, start + e)) * tiles + tile
                        state, radial, weight = load(h, row), load(R, e), load(by_messages, e)
                        store(by_R, e, (load(by_R, e) if a > a0 else zero(R)) + weight * state)
                        store(messages, e, radial * state)
                        add(by.h, row, result(weight * radial))
                    if len(lanes) and b0:  # Y_0 is constant.
                        _outer(lanes, functions + b0, messages, omega, pair, 1, b1 - b0, n)
                    pair += b1 - b0
                if of_weights:
                    _project(by.W, weights, tiles, g, start, count, by_R, functions, n)
                if len(lanes):
                    _outer(lanes, 0, by_R, W, weights, tiles, functions, n)
        if not len(lanes):
            continue
        for k in range(functions + len(by.Y)):
            sums = by.g[k, start:] if k < functions else by.Y[k - functions, start:]
            for e in range(n):
                sums[e] = total(load(lanes, k * n + e))
