"""Sparse polynomials, with SIMD lanes over atoms of one element, or over channels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .backend import indices, kernel, step
from .duals import add, clear, result, value
from .lanes import at, load, splat, store, total, zero
from .operation import Operation
from .tiles import Tiles, gather, scatter, tiled
from .workspace import Workspace


class Program(NamedTuple):
    """The tables for out[output[row]] += x[outer[row]] Σ_(terms of the row) c[term] x[inner[term]].

    x holds the variables, of which the first is 1, and then the nodes: products of two earlier entries.
    """

    variables: int
    left: np.ndarray  # (nodes,)
    right: np.ndarray  # (nodes,)
    output: np.ndarray  # (rows,)
    outer: np.ndarray  # (rows,)
    starts: np.ndarray  # (rows + 1,): in the terms
    inner: np.ndarray  # (terms,)

    @property
    def size(self) -> int:
        return self.variables + len(self.left)


def compile_program(
    output: np.ndarray, monomials: np.ndarray, variables: int, first_apart: bool = False
) -> tuple[Program, np.ndarray, list[int]]:
    """Return the program of some terms, the order of its coefficients, and its numbers of nodes of 2, 3, ... factors.

    A monomial is the product of two halves. Those are built up one factor at a time, and each distinct one only once.
    With `first_apart`, one half is the first factor alone, which suits a weight that many monomials share.
    """
    halves = (
        np.vstack([monomials[:, 1:], monomials[:, :-1] * (np.arange(monomials.shape[1] - 1) == 0)])
        if first_apart
        else _halves(monomials)
    )
    node, size = halves[:, 0].astype(np.int64), variables
    levels = [np.empty((2, 0), np.int64)]
    for factor in halves.T[1:]:
        longer = factor > 0
        keys, inverse = np.unique(node[longer] * variables + factor[longer], return_inverse=True)
        levels.append(np.stack(np.divmod(keys, variables)))
        node[longer] = size + inverse
        size += len(keys)

    inner, outer = node.reshape(2, -1)
    rows = output.astype(np.int64) * size + outer
    order = np.argsort(rows * size + inner if (rows.max(initial=0) + 1.0) * size < 2**63 else rows)
    starts = np.flatnonzero(np.diff(rows[order], prepend=-1, append=-1))
    tables = *np.hstack(levels), *np.divmod(rows[order[starts[:-1]]], size), starts if len(order) else [0], inner[order]
    return Program(variables, *map(indices, tables)), order, [level.shape[1] for level in levels if level.size]


def _halves(monomials: np.ndarray) -> np.ndarray:
    """Split monomials (terms, order) into (2 terms, ⌈order/2⌉): all first halves, then all second, padded with 0."""
    width = max(1, (monomials.shape[1] + 1) // 2)
    padded = np.zeros((len(monomials), 2 * width), monomials.dtype)
    padded[:, : monomials.shape[1]] = -np.sort(-monomials, axis=1)
    split = (np.count_nonzero(padded, axis=1, keepdims=True) + 1) // 2
    columns = np.arange(width)
    return np.vstack([np.where(columns < split, padded[:, :width], 0), np.take_along_axis(padded, split + columns, 1)])


@step
def multiply(program: Program, x: Any) -> None:
    """Fill in the nodes of x, which are products of its earlier entries."""
    for node in range(len(program.left)):
        store(x, program.variables + node, load(x, at(program.left, node)) * load(x, at(program.right, node)))


@step
def contract(program: Program, c: np.ndarray, x: Any, out: np.ndarray, subtotals: Any) -> None:
    """Fill `out` with the polynomials. Each row's sum is kept for the adjoint, if `subtotals` has room."""
    clear(out, 0, len(out))
    for row in range(len(program.outer)):
        start, stop = at(program.starts, row), at(program.starts, row + 1)
        even = odd = zero(x)  # Two sums keep two multiplications in flight.
        for term in range(start, stop - 1, 2):
            even += splat(c, term) * load(x, at(program.inner, term))
            odd += splat(c, term + 1) * load(x, at(program.inner, term + 1))
        if (stop - start) % 2:
            even += splat(c, stop - 1) * load(x, at(program.inner, stop - 1))
        if len(value(subtotals)):
            store(subtotals, row, even + odd)
        add(out, at(program.output, row), result((even + odd) * load(x, at(program.outer, row))))


@step
def contract_adjoint(program: Program, c: np.ndarray, x: Any, subtotals: Any, seed: np.ndarray, omega: Any) -> None:
    """Set ω = d(Σ seed · out)/dx, the paper's adjoint, in one pass back through the terms and the nodes."""
    clear(omega, 0, program.variables + len(program.left))
    for row in range(len(program.outer)):
        weight, outer = load(seed, at(program.output, row)), at(program.outer, row)
        weighted = weight * load(x, outer)
        for term in range(at(program.starts, row), at(program.starts, row + 1)):
            add(omega, at(program.inner, term), splat(c, term) * weighted)
        add(omega, outer, weight * load(subtotals, row))
    multiply_adjoint(program, x, omega)


@step
def multiply_adjoint(program: Program, x: Any, omega: Any) -> None:
    """Pass the derivatives by the nodes on to their factors."""
    for node in range(len(program.left) - 1, -1, -1):
        left, right, weight = at(program.left, node), at(program.right, node), load(omega, program.variables + node)
        add(omega, left, weight * load(x, right))
        add(omega, right, weight * load(x, left))


@dataclass
class PolynomialOperation(Operation):
    """The operation from coefficients and x (variables, atoms) to polynomials (outputs, atoms).

    The coefficients are (elements or 1, terms), in the program's order.
    """

    twin: Callable[..., Tensor]
    program: Program
    outputs: int
    species: np.ndarray | int  # as for `tiled`
    weights = 1

    def forward(self, c: np.ndarray, x: Any) -> np.ndarray:
        out = np.empty((self.outputs, value(x).shape[1]), c.dtype)
        with Workspace(x, self.program.size, 0) as (variables, no_subtotals), Workspace(c, self.outputs) as (sums,):
            _forward(out, self.program, c, x, tiled(self.species, c.dtype), (variables, sums, no_subtotals))
        return out

    def adjoint(self, wanted: Sequence[bool], seed: np.ndarray, c: np.ndarray, x: Any) -> list[np.ndarray]:
        by_c, by_x = np.zeros_like(c[: len(c) * wanted[0]]), np.empty_like(value(x)[: len(value(x)) * wanted[1]])
        size, rows = self.program.size, len(self.program.outer)
        with Workspace(x, size, size, rows) as like_x, Workspace(c, self.outputs) as like_c:
            _adjoint(by_c, by_x, seed, self.program, c, x, tiled(self.species, c.dtype), like_x + like_c)
        return [by_c, by_x]


@kernel
def _forward(out: np.ndarray, program: Program, c: np.ndarray, given: Any, tiles: Tiles, work: Any) -> None:
    x, sums, no_subtotals = work
    for tile in range(len(tiles.kind)):
        gather(x, given, tiles.items[tile], 0.0)
        multiply(program, x)
        contract(program, c[tiles.kind[tile]], x, sums, no_subtotals)
        scatter(out, sums, tiles.items[tile])


@kernel
def _adjoint(
    by_c: np.ndarray,
    by_x: np.ndarray,
    seeds: np.ndarray,
    program: Program,
    c: np.ndarray,
    given: Any,
    tiles: Tiles,
    work: Any,
) -> None:
    x, omega, subtotals, seed = work
    for tile in range(len(tiles.kind)):
        atoms, element = tiles.items[tile], tiles.kind[tile]
        gather(x, given, atoms, 0.0)
        multiply(program, x)
        if len(by_x):
            contract(program, c[element], x, seed, subtotals)
        gather(seed, seeds, atoms, 0.0)
        if len(by_x):
            contract_adjoint(program, c[element], x, subtotals, seed, omega)
            scatter(by_x, result(omega), atoms)
        if not len(by_c):
            continue
        for row in range(len(program.outer)):
            weighted = load(seed, at(program.output, row)) * load(x, at(program.outer, row))
            for term in range(at(program.starts, row), at(program.starts, row + 1)):
                by_c[element, term] += total(result(weighted * load(x, at(program.inner, term))))
