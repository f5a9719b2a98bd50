"""Products of small matrices, with lanes over the columns. BLAS would spend longer on the call than on the product."""

from typing import Any, NamedTuple

import numpy as np

from .backend import kernel, step
from .duals import add, registers
from .lanes import load, splat, store, width, zero
from .numba_internals import has_avx512

ONE, TWO, FOUR = (0,), (0,) * 2, (0,) * 4
"""The length of a tuple is part of its type, so a loop over it is unrolled, and its sums stay in registers."""

WIDEST = 4 if has_avx512() else 1
"""A block of four rows has at most this many tiles. The sums of a larger one would not fit into the registers."""


class Strided(NamedTuple):
    """A matrix within an array: its entry (m, k) is at first + m by_row + k by_column."""

    array: Any
    first: int
    by_row: int
    by_column: int


@step
def product(out: Any, first: int, x: Strided, V: Any, start: int, shape: tuple[int, int, int], adds: bool) -> None:
    """Set out[m] = Σ_k x[m, k] V[k], or add that if it `adds`.

    `shape` is the rows and columns of x, and the number of tiles in a row of V and of out.

    The rows of out begin at the tile `first`, and those of V at `start`.
    """
    done = 0
    if WIDEST == 4:
        done = _columns(out, first, x, V, start, shape, adds, done, FOUR)
        done = _columns(out, first, x, V, start, shape, adds, done, TWO)
    _columns(out, first, x, V, start, shape, adds, done, ONE)


@step
def _columns(
    out: Any, first: int, x: Strided, V: Any, start: int, shape: Any, adds: bool, done: int, block: Any
) -> int:
    """Compute the tiles from `done` on, in as many whole blocks as fit. Return how many tiles are done then."""
    (rows, columns, tiles), wide, sums = shape, len(block), registers(out)
    high = 8 if 2 * wide <= WIDEST else 4  # With few sums, each product would wait for the last.
    stop = tiles - (tiles - done) % wide
    for top in range(0, rows, high):
        for tile in range(done, stop, wide):
            for n in range(high * wide):
                store(sums, n, zero(out))
            for k in range(columns):
                for m in range(high):  # Rows beyond the last repeat it, and are not stored.
                    entry = splat(x.array, x.first + min(top + m, rows - 1) * x.by_row + k * x.by_column)
                    for t in range(wide):
                        add(sums, m * wide + t, entry * load(V, start + k * tiles + tile + t))
            for m in range(high):
                if top + m < rows:
                    for t in range(wide):
                        place = first + (top + m) * tiles + tile + t
                        store(out, place, load(sums, m * wide + t) + (load(out, place) if adds else zero(out)))
    return stop


@kernel
def mix(out: np.ndarray, x: np.ndarray, W: np.ndarray, routes: np.ndarray) -> None:
    """Add x[source : source + size] @ W[n] to out[target : target + size], for each route n of (source, target, size).

    x and out are (components, atoms, channels).
    """
    _, atoms, channels = x.shape
    tiles = channels // width(x)
    for n, (source, target, size) in enumerate(routes):
        rows = Strided(x, source * atoms * channels, channels, 1)
        product(out, target * atoms * tiles, rows, W, n * channels * tiles, (size * atoms, channels, tiles), True)


@kernel
def mix_by_weights(by_W: np.ndarray, x: np.ndarray, seed: np.ndarray, routes: np.ndarray) -> None:
    """Add the derivative of Σ seed · out by the matrices of `mix`."""
    _, atoms, channels = x.shape
    tiles = channels // width(x)
    for n, (source, target, size) in enumerate(routes):
        columns = Strided(x, source * atoms * channels, 1, channels)
        shape = channels, size * atoms, tiles
        product(by_W, n * channels * tiles, columns, seed, target * atoms * tiles, shape, True)
