"""Finding neighbours with a grid of bins, for any cell and any mix of periodic axes."""

from typing import NamedTuple

import numpy as np

from .backend import kernel, step


class Grid(NamedTuple):
    """The atoms, wrapped into the cell and sorted by bin. Bins that follow each other along z are contiguous."""

    cell: np.ndarray  # (3, 3)
    pbc: np.ndarray  # (3,)
    shape: np.ndarray  # (3,): bins along each axis
    reach: np.ndarray  # (3,): how many bins the cutoff spans
    bins: np.ndarray  # (atoms, 3)
    wraps: np.ndarray  # (atoms, 3): whole cells by which each atom was moved back
    starts: np.ndarray  # (all bins + 1,): in `order`
    order: np.ndarray  # (atoms,)
    points: np.ndarray  # (atoms, 3): the wrapped positions, in that order


def grid_of(positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray, cutoff: float) -> Grid:
    """Sort atoms into bins that are half a cutoff wide, or wider where atoms are few. Lengths are in Å.

    `cell` must have three independent vectors.
    """
    inverse = np.linalg.inv(cell)
    scaled = positions @ inverse
    wraps = np.floor(scaled) * pbc
    scaled -= np.where(pbc, wraps, scaled.min(0))
    extent = np.where(pbc, 1.0, scaled.max(0) + 1e-9)
    heights = extent / np.sqrt((inverse**2).sum(0))
    shape = np.floor(2 * heights / cutoff).clip(1, 1e6)
    while shape.prod() > max(1, len(positions) // 2):
        shape[shape.argmax()] //= 1.25
    reach = np.ceil(cutoff * shape / heights)
    bins = np.minimum(scaled * (shape / extent), shape - 1).astype(np.int64)
    shape, reach = shape.astype(np.int64), np.where(pbc, reach, np.minimum(reach, shape)).astype(np.int64)
    flat = (bins[:, 0] * shape[1] + bins[:, 1]) * shape[2] + bins[:, 2]
    order = flat.argsort(kind="stable")
    starts = flat[order].searchsorted(np.arange(shape.prod() + 1))
    return Grid(cell, pbc, shape, reach, bins, wraps.astype(np.int64), starts, order, (positions - wraps @ cell)[order])


@kernel
def search(
    starts: np.ndarray,
    edges: np.ndarray,
    grid: Grid,
    rank: np.ndarray,
    species: np.ndarray,
    cutoff: float,
    found: np.ndarray,
) -> tuple[int, int, int, float]:
    """Fill `Bonds`, as far as `edges` has room. `rank` inverts the grid's order, and `found` is for one atom's edges.

    Returns the number of edges, and the closest pair with its squared distance. If an atom overfills `found`, it
    returns -1 and that atom.
    """
    total, elements, closest = 0, (len(starts) - 1) // len(species), (0, 0, np.inf)
    for i in range(len(species)):
        count, nearest, square = _around(found, grid, i, rank[i], cutoff)
        if count >= len(found):
            return -1, i, i, 0.0
        if square < closest[2]:
            closest = i, grid.order[nearest], square
        following = starts[i * elements + 1 : (i + 1) * elements + 1]
        for k in range(count):
            found[k, 0] = grid.order[found[k, 0]]
            following[species[found[k, 0]]] += 1
        for element in range(elements):
            following[element], total = total, total + following[element]
        if total > len(edges):  # They are only counted, and the caller comes back with more room.
            continue
        for k in range(count):
            j = found[k, 0]
            edge = following[species[j]]
            following[species[j]], edges[edge, 0] = edge + 1, j
            for axis in range(3):
                edges[edge, 1 + axis] = found[k, 1 + axis] + grid.wraps[i, axis] - grid.wraps[j, axis]
    return total, closest[0], closest[1], closest[2]


@step
def _around(found: np.ndarray, grid: Grid, atom: int, own: int, cutoff: float) -> tuple[int, int, float]:
    """Fill `found` with one atom's edges. Return their number, and the nearest neighbour and its squared distance.

    `own` and the neighbours are indices in the grid's order.
    """
    cell, points, (nx, ny, nz) = grid.cell, grid.points, grid.shape
    count, nearest, shortest, last = 0, 0, np.inf, _span(grid, atom, 2)[1]
    for bx in range(*_span(grid, atom, 0)):
        for by in range(*_span(grid, atom, 1)):
            a, b, column, bz = bx // nx, by // ny, (bx % nx * ny + by % ny) * nz, _span(grid, atom, 2)[0]
            while bz < last:
                c, stop = bz // nz, min(last, (bz // nz + 1) * nz)
                x = a * cell[0, 0] + b * cell[1, 0] + c * cell[2, 0] - points[own, 0]
                y = a * cell[0, 1] + b * cell[1, 1] + c * cell[2, 1] - points[own, 1]
                z = a * cell[0, 2] + b * cell[1, 2] + c * cell[2, 2] - points[own, 2]
                for k in range(grid.starts[column + bz - c * nz], grid.starts[column + stop - c * nz]):
                    point = points[np.uint64(k)]
                    square = (point[0] + x) ** 2 + (point[1] + y) ** 2 + (point[2] + z) ** 2
                    if square < cutoff * cutoff and (k != own or a or b or c):
                        found[count, 0], found[count, 1], found[count, 2], found[count, 3] = k, a, b, c
                        count += 1
                        if square < shortest:
                            nearest, shortest = k, square
                        if count == len(found):
                            return count, nearest, shortest
                bz = stop
    return count, nearest, shortest


@step
def _span(grid: Grid, atom: int, axis: int) -> tuple[int, int]:
    """Return the range of bins along one axis that may hold neighbours of an atom."""
    low, high = grid.bins[atom, axis] - grid.reach[axis], grid.bins[atom, axis] + grid.reach[axis] + 1
    return (low, high) if grid.pbc[axis] else (max(low, 0), min(high, grid.shape[axis]))
