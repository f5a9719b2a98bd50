"""The chain rule dB/dx = Σ_atoms dB/dA dA/dx, for all basis functions at once: the rows of a design matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .backend import Backend, array, kernel, unsigned, uses_kernels
from .lanes import LANES, load, store


class BasisGradient(NamedTuple):
    """dB/dA of each atom. All atoms share one sparsity pattern, sorted by function."""

    values: Tensor  # (entries, atoms)
    function: Tensor  # (entries,)
    variable: Tensor  # (entries,): the component of A
    functions: int


class BaseGradient(NamedTuple):
    """dA/dx, with a column for each atom and each coordinate x that its A depends on, sorted by atom."""

    values: Tensor  # (columns, components of A)
    atom: Tensor  # (columns,)
    coordinate: Tensor  # (columns,)
    coordinates: int


def chain(dB: BasisGradient, dA: BaseGradient, species: Tensor, elements: int, backend: Backend) -> Tensor:
    """(elements, functions, coordinates): the derivatives of each basis function, summed over an element's atoms."""
    shape, columns = (elements, dB.functions, dA.coordinates), _starts(dA.atom, len(species))
    if uses_kernels(backend, dA.values):
        values, pattern = array(dA.values), (_starts(dB.function, dB.functions), dB.variable, columns, dA.coordinate)
        sums = np.zeros(shape, values.dtype)
        _chain(sums, array(dB.values), values, array(species), *(unsigned(indices.int()) for indices in pattern))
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
) -> None:
    zero = load(np.zeros((1, LANES), out.dtype), 0)
    for atom in range(len(species)):
        own = slice(columns[atom], columns[atom + 1])
        weights, targets, local = dB[:, atom].copy(), coordinate[own], _in_tiles(dA[own])
        sums = np.empty((len(local) // dA.shape[1], LANES), out.dtype)
        flat_sums, rows = sums.reshape(-1), out[species[atom]]
        for function in range(len(rows)):
            for tile in range(0, len(sums), 2):
                low, high, start = zero, zero, tile * dA.shape[1]
                for entry in range(entries[function], entries[function + 1]):
                    weight, row = weights[entry], start + 2 * variable[entry]
                    low, high = low + weight * load(local, row), high + weight * load(local, row + 1)
                store(sums, tile, low)
                store(sums, tile + 1, high)
            for column in range(len(targets)):
                rows[function, targets[column]] += flat_sums[column]


@kernel
def _in_tiles(dA: np.ndarray) -> np.ndarray:
    """(columns, variables) -> (tiles × variables × 2, LANES). Two vectors to a tile keep two sums in flight."""
    columns, variables = dA.shape
    tiles = np.zeros((-(-columns // (2 * LANES)), variables, 2 * LANES), dA.dtype)
    for column in range(columns):
        for v in range(variables):
            tiles[column // (2 * LANES), v, column % (2 * LANES)] = dA[column, v]
    return tiles.reshape(-1, LANES)
