"""Atoms or edges in tiles, one to a lane, such that all in a tile share their coefficients."""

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
        items = np.arange(kinds + -kinds % lanes, dtype=np.int32)
        items[kinds:] = -1
        return Tiles(items.reshape(-1, lanes), np.zeros(len(items) // lanes, np.int32))
    counts = -(-np.bincount(kinds) // lanes)
    tiles = Tiles(np.full((counts.sum(), lanes), -1, np.int32), np.arange(len(counts), dtype=np.int32).repeat(counts))
    _deal(tiles.items.reshape(-1), kinds, (counts.cumsum() - counts) * lanes)
    return tiles


@kernel
def _deal(places: np.ndarray, kinds: np.ndarray, following: np.ndarray) -> None:
    for item in range(len(kinds)):
        places[following[kinds[item]]] = item
        following[kinds[item]] += 1


def workspace(rows: int, like: Any) -> Any:
    """Room for one tile's rows of an array or of a `Dual`."""
    dtype = value(like).dtype
    return Dual(buffer(rows, dtype), buffer(rows, dtype)) if isinstance(like, Dual) else buffer(rows, dtype)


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
