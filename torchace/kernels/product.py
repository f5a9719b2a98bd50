"""The sparse product out[o, i] = Σ_terms w[element of i, term] x[a, i] x[b, i], with SIMD lanes over atoms i."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backend import Backend, Contract, array, kernel, unsigned, uses_kernels
from .lanes import LANES, load, store, total


def product(w: Tensor, x: Tensor, table: Tensor, species: Tensor, outputs: int, backend: Backend) -> Tensor:
    """(outputs, atoms), from w (elements, terms), x (variables, atoms) and the int32 rows (o, a, b) of `table`."""
    if not uses_kernels(backend, x):
        terms = x.index_select(0, table[1]) * x.index_select(0, table[2])
        terms = terms * (w.T if w.shape[0] == 1 else w.T.index_select(1, species))
        return x.new_zeros(outputs, x.shape[1]).index_add(0, table[0], terms)

    indices, shapes = unsigned(table), ((outputs, x.shape[1]), x.shape, x.shape, w.shape)
    blocks, elements = _blocks(array(species), len(w))

    def evaluate(free: int, operands: list[Any]) -> Tensor:
        """The form is Σ w out[o] x[a] y[b], with the operands (out, x, y, w)."""
        out = np.zeros(shapes[free], operands[free - 1].dtype)
        if free == 3:
            _weigh(out, operands[0], operands[1], operands[2], tuple(indices), blocks, elements)
        else:
            p, q = (slot for slot in range(3) if slot != free)
            permuted = indices[free], indices[p], indices[q]
            _multiply(out, operands[3], operands[p], operands[q], permuted, blocks, elements)
        return torch.from_numpy(out)

    return Contract.apply(evaluate, 0, None, x, x, w)


@kernel
def _blocks(species: np.ndarray, elements: int) -> tuple[np.ndarray, np.ndarray]:
    """Atoms in rows of LANES, padded with -1, such that each row holds one element; and that element."""
    blocks = np.full((len(species) // LANES + elements, LANES), -1)
    element_of = np.empty(len(blocks), np.int64)
    current, filled = np.zeros(elements, np.int64), np.full(elements, LANES)
    count = 0
    for atom in range(len(species)):
        element = species[atom] if elements > 1 else 0
        if filled[element] == LANES:
            current[element], filled[element], element_of[count] = count, 0, element
            count += 1
        blocks[current[element], filled[element]] = atom
        filled[element] += 1
    return blocks[:count], element_of[:count]


@kernel
def _buffer(x: np.ndarray) -> np.ndarray:
    return np.empty((len(x), LANES), x.dtype)


@kernel
def _gather(lanes: np.ndarray, x: np.ndarray, atoms: np.ndarray) -> None:
    for row in range(len(x)):
        for lane in range(LANES):
            lanes[row, lane] = x[row, atoms[lane]] if atoms[lane] >= 0 else 0


@kernel
def _multiply(
    out: np.ndarray, w: np.ndarray, x: np.ndarray, y: np.ndarray, indices: Any, blocks: np.ndarray, elements: np.ndarray
) -> None:
    o, a, b = indices
    xs, ys, sums = _buffer(x), _buffer(y), _buffer(out)
    for block in range(len(blocks)):
        atoms, weights = blocks[block], w[elements[block]]
        _gather(xs, x, atoms)
        _gather(ys, y, atoms)
        sums[:] = 0
        for t in range(len(o)):
            store(sums, o[t], load(sums, o[t]) + weights[t] * load(xs, a[t]) * load(ys, b[t]))
        for row in range(len(out)):
            for lane in range(LANES):
                if atoms[lane] >= 0:
                    out[row, atoms[lane]] = sums[row, lane]


@kernel
def _weigh(
    out: np.ndarray, g: np.ndarray, x: np.ndarray, y: np.ndarray, indices: Any, blocks: np.ndarray, elements: np.ndarray
) -> None:
    o, a, b = indices
    gs, xs, ys = _buffer(g), _buffer(x), _buffer(y)
    for block in range(len(blocks)):
        atoms, sums = blocks[block], out[elements[block]]
        _gather(gs, g, atoms)
        _gather(xs, x, atoms)
        _gather(ys, y, atoms)
        for t in range(len(o)):
            sums[t] += total(load(gs, o[t]) * load(xs, a[t]) * load(ys, b[t]))
