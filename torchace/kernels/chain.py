"""The chain rule dB/dx = Σ_atoms dB/dA dA/dx, for all basis functions at once: the rows of a design matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .backend import Backend, array, indices, kernel, step, uses_kernels
from .duals import clear
from .lanes import at, buffer, lane_count, load, splat, store, zero


class GradientByBase(NamedTuple):
    """The derivatives dB/dA of each atom. All atoms share one sparsity pattern, sorted by function."""

    values: Tensor  # (entries, atoms)
    function: Tensor  # (entries,)
    variable: Tensor  # (entries,): the component of A
    functions: int


class GradientByCoordinates(NamedTuple):
    """The derivatives dA/dx, with a column for each atom and each x that its A depends on, sorted by atom."""

    values: Tensor  # (columns, components of A)
    atom: Tensor  # (columns,)
    coordinate: Tensor  # (columns,)
    coordinates: int


def chain(dB: GradientByBase, dA: GradientByCoordinates, species: Tensor, elements: int, backend: Backend) -> Tensor:
    """Return dB/dx, summed over the atoms of each element, as (elements, functions, coordinates)."""
    shape, columns = (elements, dB.functions, dA.coordinates), _starts(dA.atom, len(species))
    if uses_kernels(backend, dA.values):
        values, pattern = array(dA.values), (_starts(dB.function, dB.functions), dB.variable, columns, dA.coordinate)
        sums, vectors = (
            np.zeros(shape, values.dtype),
            2 * (int(columns.diff().max()) // (2 * lane_count(values.dtype)) + 1),
        )
        work = buffer(vectors * values.shape[1], values.dtype), buffer(vectors, values.dtype).reshape(-1)
        _chain(sums, array(dB.values.T), values, array(species), *(indices(array(table)) for table in pattern), *work)
        return torch.from_numpy(sums)

    out = dA.values.new_zeros(shape)
    for atom, element in enumerate(species.tolist()):
        own = slice(int(columns[atom]), int(columns[atom + 1]))
        dense = out.new_zeros(dB.functions, dA.values.shape[1]).index_put(
            (dB.function, dB.variable), dB.values[:, atom]
        )
        out[element].index_add_(1, dA.coordinate[own], dense @ dA.values[own].T)
    return out


def _starts(ordered: Tensor, count: int) -> Tensor:
    """Return where each of `count` values starts in a sorted tensor, followed by the end of the last."""
    return torch.searchsorted(ordered, torch.arange(count + 1, device=ordered.device))


@kernel
def _chain(
    out: np.ndarray,
    dB: np.ndarray,
    dA: np.ndarray,
    species: np.ndarray,
    entries: np.ndarray,
    variable: np.ndarray,
    columns: np.ndarray,
    coordinate: np.ndarray,
    local: np.ndarray,
    sums: np.ndarray,
) -> None:
    for atom in range(len(species)):
        own = slice(columns[atom], columns[atom + 1])
        weights, targets, rows = dB[atom], coordinate[own], out[species[atom]]
        tiles = _in_tiles(local, dA[own])
        for function in range(len(rows)):
            for tile in range(0, 2 * tiles, 2):
                low, high, start = zero(local), zero(local), tile * dA.shape[1]
                for entry in range(at(entries, function), at(entries, function + 1)):
                    weight, row = splat(weights, entry), start + 2 * at(variable, entry)
                    low, high = low + weight * load(local, row), high + weight * load(local, row + 1)
                store(sums, tile, low)
                store(sums, tile + 1, high)
            for column in range(len(targets)):
                rows[function, np.uint32(targets[column])] += sums[column]


@step
def _in_tiles(local: np.ndarray, dA: np.ndarray) -> int:
    """Copy dA (columns, variables) into `local` (tiles × variables × 2, lanes), and return the number of tiles.

    A tile has two vectors, which keeps two sums in flight.
    """
    (columns, variables), lanes = dA.shape, local.shape[1]
    tiles = -(-columns // (2 * lanes))
    clear(local, max(tiles - 1, 0) * variables * 2, tiles * variables * 2)
    for column in range(columns):
        row, lane = column // (2 * lanes) * variables * 2 + column // lanes % 2, column % lanes
        for v in range(variables):
            local[row + 2 * v, lane] = dA[column, v]
    return tiles
