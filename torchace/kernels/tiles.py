"""Atoms or edges in tiles, one to a lane, such that all in a tile share their coefficients."""

from functools import lru_cache
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np

from .backend import kernel, step
from .duals import Dual, on_duals, value
from .lanes import buffer, lane_count, load, store


class Tiles(NamedTuple):
    items: np.ndarray  # (tiles, lanes): ascending within a tile, and padded with -1
    kind: np.ndarray  # (tiles,)


def tiled(kinds: np.ndarray | int, dtype: Any) -> Tiles:
    """From the kind of each item, such as its element, or from the number of items if all are alike."""
    lanes = lane_count(dtype)
    if isinstance(kinds, int):
        return _all_alike(kinds, lanes)
    counts = -(-np.bincount(kinds) // lanes)
    tiles = Tiles(np.full((counts.sum(), lanes), -1, np.int32), np.arange(len(counts), dtype=np.int32).repeat(counts))
    _deal(tiles.items.reshape(-1), kinds, (counts.cumsum() - counts) * lanes)
    return tiles


@lru_cache(1)
def _all_alike(count: int, lanes: int) -> Tiles:
    items = np.arange(count + -count % lanes, dtype=np.int32)
    items[count:] = -1
    return Tiles(items.reshape(-1, lanes), np.zeros(len(items) // lanes, np.int32))


@kernel
def _deal(places: np.ndarray, kinds: np.ndarray, following: np.ndarray) -> None:
    for item in range(len(kinds)):
        places[following[kinds[item]]] = item
        following[kinds[item]] += 1


def workspace(like: Any, *counts: int) -> tuple[Any, ...]:
    """Room for so many rows of lanes, of an array's or a `Dual`'s type, during one call of a kernel.

    A thread that asks for the same counts again gets the same memory, which is still in the processor's cache.
    """
    return _workspace(get_ident(), value(like).dtype, isinstance(like, Dual), counts)


@lru_cache(32)
def _workspace(thread: int, dtype: np.dtype, dual: bool, counts: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(Dual(buffer(n, dtype), buffer(n, dtype)) if dual else buffer(n, dtype) for n in counts)


def gather(tile: Any, x: Any, items: np.ndarray, padding: float) -> None:
    """tile[row, lane] = x[row, items[lane]]."""
    if items[-1] - items[0] == len(items) - 1:
        for row in range(len(x)):
            store(tile, row, load(x[row, items[0] :], 0))
        return
    for row in range(len(x)):
        for lane in range(len(items)):
            tile[row, lane] = x[row, items[lane]] if items[lane] >= 0 else padding


def _gather_both(tile: Any, x: Any, items: np.ndarray, padding: float) -> None:
    gather(tile.value, x.value, items, padding)
    gather(tile.slope, x.slope, items, padding)


on_duals(gather, _gather_both, plain=gather)


@step
def scatter(x: np.ndarray, tile: np.ndarray, items: np.ndarray) -> None:
    """x[row, items[lane]] = tile[row, lane]."""
    if items[-1] - items[0] == len(items) - 1:
        for row in range(len(x)):
            store(x[row, items[0] :], 0, load(tile, row))
        return
    for row in range(len(x)):
        for lane in range(len(items)):
            if items[lane] >= 0:
                x[row, items[lane]] = tile[row, lane]
