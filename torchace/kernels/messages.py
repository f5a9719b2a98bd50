"""Pooling with channels: the neighbours' states times learned radial functions and harmonics, with lanes over channels.

    R[edge, s, l, c] = Σ_k g[k, edge] W[k, s, l, c]
    P[a, b, i, c] = Σ_(edges i ← j) R[edge, irrep of a, l of b, c] h[a, j, c] Y[edge, b]

Each atom's P is then coupled to irreps. R is held for one atom's edges at a time. The kernels are compiled for each
highest l, so that the sums over the edges stay in registers.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import literal_unroll

from .backend import kernel, step
from .duals import add, clear, registers, value
from .lanes import at, load, put, splat, store, total, width, zero
from .matrices import WIDEST, Strided, product


class DegreeBand(NamedTuple):
    """Some values of l whose harmonics fit into the registers together. The lengths of its tuples give their range."""

    start: tuple[int, ...]
    stop: tuple[int, ...]


def bands_of(degrees: int) -> tuple[DegreeBand, ...]:
    """Split the l below `degrees` into bands that suit this processor's registers."""
    ends = [0, *range(4 if WIDEST > 1 else 2, degrees), degrees]
    return tuple(DegreeBand((0,) * start, (0,) * stop) for start, stop in pairwise(ends))


class Paths(NamedTuple):
    """The tables that couple the products of states and harmonics to irreps."""

    states: np.ndarray  # (irreps + 1,): the first row of each irrep of h
    starts: np.ndarray  # (outputs + 1,): in the terms. out[output] = Σ_terms value P[pair]
    pair: np.ndarray  # (terms,): a × harmonics + b
    value: np.ndarray  # (terms,)
    degrees: tuple[int, ...]  # 0, 1, ..., the highest l
    bands: tuple[DegreeBand, ...]


class Edges(NamedTuple):
    """The edges of some consecutive atoms."""

    starts: np.ndarray  # (atoms + 1,): each one's first edge, among all edges
    neighbour: np.ndarray  # (all edges,)


class Operands(NamedTuple):
    """The four factors of the messages, or the derivatives by them."""

    W: Any  # (functions, irreps, degrees, channels)
    g: Any  # (functions, all edges)
    Y: Any  # (these atoms' edges, harmonics)
    h: Any  # (components, all atoms, channels)


@step
def _radial(R: Any, operands: Operands, start: int, count: int) -> None:
    """Fill R with the radial functions of `count` edges from `start` on."""
    W, g = operands.W, operands.g
    shape = count, len(W), W[0].size // width(W)
    product(R, 0, Strided(g, start, 1, value(g).shape[1]), W, 0, shape, False)


@kernel
def pool(out: Any, paths: Paths, edges: Edges, operands: Operands, R: Any, P: Any) -> None:
    """Fill the first rows of out (rows, these atoms, channels) with the pooled and coupled messages."""
    bands, tiles = paths.bands, operands.W.shape[3] // width(operands.W)
    for atom in range(len(edges.starts) - 1):
        _radial(R, operands, edges.starts[atom], edges.starts[atom + 1] - edges.starts[atom])
        for tile in range(tiles):
            for band in literal_unroll(bands):
                _pool_band(P, band, paths, edges, operands, R, atom, tile)
            couple(out, paths, P, atom, tile, tiles)


@step
def _pool_band(
    P: Any, band: DegreeBand, paths: Paths, edges: Edges, operands: Operands, R: Any, atom: int, tile: int
) -> None:
    (W, _, Y, h), degrees, sums = operands, len(paths.degrees), registers(P)
    everyone, tiles, harmonics = value(h).shape[1], W.shape[3] // width(W), degrees**2
    start, count = edges.starts[atom], edges.starts[atom + 1] - edges.starts[atom]
    own, columns = (start - edges.starts[0]) * harmonics, W.shape[1] * degrees * tiles
    for s in range(W.shape[1]):
        for a in range(at(paths.states, s), at(paths.states, s + 1)):
            for b in range(len(band.start) ** 2, len(band.stop) ** 2):
                store(sums, b, zero(P))
            for e in range(count):
                state = load(h, (a * everyone + at(edges.neighbour, start + e)) * tiles + tile)
                for l in range(len(band.start), len(band.stop)):
                    message = state * load(R, e * columns + (s * degrees + l) * tiles + tile)
                    for b in range(l * l, (l + 1) ** 2):
                        add(sums, b, splat(Y, own + e * harmonics + b) * message)
            for b in range(len(band.start) ** 2, len(band.stop) ** 2):
                store(P, a * harmonics + b, load(sums, b))


@step
def couple(out: Any, paths: Paths, P: Any, atom: int, tile: int, tiles: int) -> None:
    """Couple one tile of one atom's P to its irreps in `out`."""
    for row in range(len(paths.starts) - 1):
        coupled = zero(out)
        for term in range(at(paths.starts, row), at(paths.starts, row + 1)):
            coupled += splat(paths.value, term) * load(P, at(paths.pair, term))
        store(out, (row * value(out).shape[1] + atom) * tiles + tile, coupled)


@kernel
def pool_adjoint(
    by: Operands, seed: Any, paths: Paths, edges: Edges, operands: Operands, transposed: np.ndarray, work: Any
) -> None:
    """Add the derivatives by W, h and g (all edges, whole lanes) to `by`, and set those by Y (harmonics, these edges).

    `transposed` is W as (columns, whole lanes of functions). An empty `by.W` leaves out W, and `by.g` both g and Y.
    """
    (W, g, _, h), (R, by_R, omega), degrees = operands, work, len(paths.degrees)
    atoms, tiles, bands = len(edges.starts) - 1, W.shape[3] // width(W), paths.bands
    columns, pairs = W.shape[1] * degrees * tiles, len(value(h)) * degrees**2
    for atom in range(atoms):
        start, count = edges.starts[atom], edges.starts[atom + 1] - edges.starts[atom]
        _radial(R, operands, start, count)
        uncouple(omega, seed, paths, atom, tiles, pairs)
        _by_factors(by.h, by_R, omega, paths, edges, operands, R, atom)
        if len(value(by.g)):
            for band in literal_unroll(bands):
                _by_harmonics(by.Y, band, omega, paths, edges, operands, R, atom)
            across = transposed.shape[1] // width(W)
            rows = Strided(by_R, 0, len(transposed), 1)
            product(by.g, start * across, rows, transposed, 0, (count, len(transposed), across), True)
        if len(value(by.W)):
            product(by.W, 0, Strided(g, start, value(g).shape[1], 1), by_R, 0, (len(W), count, columns), True)


@step
def uncouple(omega: Any, seed: Any, paths: Paths, atom: int, tiles: int, pairs: int) -> None:
    """Fill `omega` (tiles, pairs) with the derivatives by one atom's P."""
    clear(omega, 0, tiles * pairs)
    for tile in range(tiles):
        for row in range(len(paths.starts) - 1):
            weight = load(seed, (row * value(seed).shape[1] + atom) * tiles + tile)
            for term in range(at(paths.starts, row), at(paths.starts, row + 1)):
                add(omega, tile * pairs + at(paths.pair, term), splat(paths.value, term) * weight)


@step
def _by_factors(
    by_h: Any, by_R: Any, omega: Any, paths: Paths, edges: Edges, operands: Operands, R: Any, atom: int
) -> None:
    """Add to the derivatives by h, and set those by R, for one atom's edges.

    Joined with `_by_harmonics`, it would need more registers than there are.
    """
    (W, _, Y, h), degrees, own_Y = operands, len(paths.degrees), registers(omega)
    (states, everyone, _), tiles, harmonics = value(h).shape, W.shape[3] // width(W), degrees**2
    for e, edge in enumerate(range(edges.starts[atom], edges.starts[atom + 1])):
        for b in range(harmonics):
            store(own_Y, b, splat(Y, (edge - edges.starts[0]) * harmonics + b))
        for s in range(W.shape[1]):
            radial, first = (e * W.shape[1] + s) * degrees * tiles, at(paths.states, s)
            for a in range(first, at(paths.states, s + 1)):
                for tile in range(tiles):
                    row = (a * everyone + at(edges.neighbour, edge)) * tiles + tile
                    state, by_state = load(h, row), load(by_h, row)
                    for l in range(degrees):
                        by_message, place = zero(omega), radial + l * tiles + tile
                        for b in range(l * l, (l + 1) ** 2):
                            by_message += load(own_Y, b) * load(omega, (tile * states + a) * harmonics + b)
                        by_state += by_message * load(R, place)
                        store(by_R, place, by_message * state + (load(by_R, place) if a > first else zero(omega)))
                    store(by_h, row, by_state)


@step
def _by_harmonics(
    by_Y: Any, band: DegreeBand, omega: Any, paths: Paths, edges: Edges, operands: Operands, R: Any, atom: int
) -> None:
    """Set the derivatives by one band of Y, for one atom's edges. Y_0 is constant, and is left out."""
    (W, _, Y, h), degrees, sums = operands, len(paths.degrees), registers(omega)
    (states, everyone, _), tiles, harmonics = value(h).shape, W.shape[3] // width(W), degrees**2
    lowest, stop = max(1, len(band.start)), len(band.stop)
    for e, edge in enumerate(range(edges.starts[atom], edges.starts[atom + 1])):
        for b in range(lowest**2, stop**2):
            store(sums, b, zero(omega))
        for s in range(W.shape[1]):
            radial = (e * W.shape[1] + s) * degrees * tiles
            for a in range(at(paths.states, s), at(paths.states, s + 1)):
                for tile in range(tiles):
                    state = load(h, (a * everyone + at(edges.neighbour, edge)) * tiles + tile)
                    for l in range(lowest, stop):
                        message = state * load(R, radial + l * tiles + tile)
                        for b in range(l * l, (l + 1) ** 2):
                            add(sums, b, message * load(omega, (tile * states + a) * harmonics + b))
        for b in range(lowest**2, stop**2):
            put(by_Y, b * len(value(Y)) + edge - edges.starts[0], total(load(sums, b)))
