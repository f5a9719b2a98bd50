"""Atoms or edges in tiles, one to a lane, such that all in a tile share their coefficients."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .backend import kernel, step
from .duals import on_duals
from .lanes import lane_count, load, store


class Tiles(NamedTuple):
    """The indices of the atoms or edges in each tile, and the kind that they share."""

    items: np.ndarray  # (tiles, lanes): ascending within a tile, and padded with -1
    kind: np.ndarray  # (tiles,)


def tiled(kinds: np.ndarray | int, dtype: Any) -> Tiles:
    """Return tiles for the kind of each item, such as its element, or for a number of items of one kind."""
    lanes = lane_count(dtype)
    if isinstance(kinds, int):
        return _of_one_kind(kinds, lanes)
    counts = -(-np.bincount(kinds) // lanes)
    tiles = Tiles(np.full((counts.sum(), lanes), -1, np.int32), np.arange(len(counts), dtype=np.int32).repeat(counts))
    _deal(tiles.items.reshape(-1), kinds, (counts.cumsum() - counts) * lanes)
    return tiles


@lru_cache(1)
def _of_one_kind(count: int, lanes: int) -> Tiles:
    items = np.arange(count + -count % lanes, dtype=np.int32)
    items[count:] = -1
    return Tiles(items.reshape(-1, lanes), np.zeros(len(items) // lanes, np.int32))


@kernel
def _deal(places: np.ndarray, kinds: np.ndarray, following: np.ndarray) -> None:
    for item in range(len(kinds)):
        places[following[kinds[item]]] = item
        following[kinds[item]] += 1


def gather(tile: Any, x: Any, items: np.ndarray, padding: float) -> None:
    """Set tile[row, lane] = x[row, items[lane]], and fill the lanes without an item with `padding`."""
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
    """Set x[row, items[lane]] = tile[row, lane]."""
    if items[-1] - items[0] == len(items) - 1:
        for row in range(len(x)):
            store(x[row, items[0] :], 0, load(tile, row))
        return
    for row in range(len(x)):
        for lane in range(len(items)):
            if items[lane] >= 0:
                x[row, items[lane]] = tile[row, lane]
