"""Pooling as in `messages`, for states that are one scalar of the element alone, as in most first layers.

Neighbours of one element follow each other. Their bonds are summed first, and only those sums meet the channels:

    base[b, k] = Σ_(edges to the element) Y[edge, b] g[k, edge]
    P[b, c] = Σ_elements h[element, c] Σ_k base[b, k] W[k, l of b, c]

It serves predictions, and so gives no derivatives by W or h, and no second ones.
"""

from typing import NamedTuple

import numpy as np

from .backend import kernel, step
from .duals import add, clear
from .lanes import at, load, put, store, total, width, zero
from .matrices import Strided, product
from .messages import Edges, Operands, Paths, couple, uncouple

BREAK_EVEN = 6
"""Pooling by element pays from this many neighbours of each element on. With fewer, edge by edge is as fast."""


class ElementWork(NamedTuple):
    """The scratch arrays of the two kernels, in rows of lanes."""

    g: np.ndarray  # (edges of an atom, whole lanes of functions)
    base: np.ndarray  # (harmonics, whole lanes of functions)
    mixed: np.ndarray  # (harmonics, tiles)
    P: np.ndarray  # (tiles, harmonics)


@step
def _next_element(work: ElementWork, g: np.ndarray, edges: Edges, species: np.ndarray, start: int, atom: int) -> int:
    """Copy g of the atom's edges from `start` on that lead to one element, and count them."""
    count, element = 0, species[edges.neighbour[start]]
    across = -(-len(g) // width(g))
    while start + count < edges.starts[atom + 1] and species[edges.neighbour[start + count]] == element:
        clear(work.g, count * across, (count + 1) * across)
        for k in range(len(g)):
            put(work.g, count * across * width(g) + k, at(g, k * g.shape[1] + start + count))
        count += 1
    return count


@kernel
def pool_by_element(
    out: np.ndarray, paths: Paths, edges: Edges, operands: Operands, species: np.ndarray, work: ElementWork
) -> None:
    """Fill the first rows of `out` as `messages.pool` does, but from W as (degrees, functions, channels)."""
    (W, g, Y, h), harmonics = operands, len(paths.degrees) ** 2
    tiles, across = W.shape[2] // width(W), -(-len(g) // width(W))
    padded = across * width(W)
    for atom in range(len(edges.starts) - 1):
        clear(work.P, 0, tiles * harmonics)
        start = edges.starts[atom]
        while start < edges.starts[atom + 1]:
            count = _next_element(work, g, edges, species, start, atom)
            angular = Strided(Y, (start - edges.starts[0]) * harmonics, 1, harmonics)
            product(work.base, 0, angular, work.g, 0, (harmonics, count, across), False)
            for l in range(len(W)):
                base = Strided(work.base, l * l * padded, padded, 1)
                product(work.mixed, l * l * tiles, base, W, l * len(g) * tiles, (2 * l + 1, len(g), tiles), False)
            for tile in range(tiles):
                state = load(h, edges.neighbour[start] * tiles + tile)
                for b in range(harmonics):
                    add(work.P, tile * harmonics + b, state * load(work.mixed, b * tiles + tile))
            start += count
        for tile in range(tiles):
            couple(out, paths, work.P[tile * harmonics :], atom, tile, tiles)


@kernel
def pool_by_element_adjoint(
    by: Operands,
    seed: np.ndarray,
    paths: Paths,
    edges: Edges,
    operands: Operands,
    species: np.ndarray,
    work: ElementWork,
) -> None:
    """Give `by` the derivatives by g and Y, as `messages.pool_adjoint` does.

    Here W is (degrees × channels, whole lanes of functions).
    """
    (W, g, Y, h), harmonics, channels = operands, len(paths.degrees) ** 2, seed.shape[2]
    tiles, across = channels // width(W), W.shape[1] // width(W)
    for atom in range(len(edges.starts) - 1):
        uncouple(work.P, seed, paths, atom, tiles, harmonics)
        start = edges.starts[atom]
        while start < edges.starts[atom + 1]:
            count, own = _next_element(work, g, edges, species, start, atom), start - edges.starts[0]
            for tile in range(tiles):
                state = load(h, edges.neighbour[start] * tiles + tile)
                for b in range(harmonics):
                    store(work.mixed, b * tiles + tile, state * load(work.P, tile * harmonics + b))
            for l in range(len(paths.degrees)):
                mixed = Strided(work.mixed, l * l * channels, channels, 1)
                product(
                    work.base, l * l * across, mixed, W, l * channels * across, (2 * l + 1, channels, across), False
                )
            angular = Strided(Y, own * harmonics, harmonics, 1)
            product(by.g, start * across, angular, work.base, 0, (count, harmonics, across), True)
            for e in range(count):
                for b in range(1, harmonics):
                    by_Y = zero(W)
                    for t in range(across):
                        by_Y += load(work.g, e * across + t) * load(work.base, b * across + t)
                    put(by.Y, b * len(Y) + own + e, total(by_Y))
            start += count
