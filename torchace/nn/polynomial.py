"""Sparse polynomials in the atomic base, evaluated through shared sub-products."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.backend import array, require_indices, uses_kernels
from ..kernels.polynomial import PolynomialOperation, compile_program
from ..private_api.torch_internals import weighted_row_sums
from .module import Module


class Polynomial(Module):
    """The polynomials out[output[t]] = Σ_terms coefficient[element, t] Π_k x[monomials[t, k]], where x[0] is 1.

    Args:
        output: The polynomial that each term belongs to, as (terms,).
        monomials: The variables that each term multiplies, as (terms, order), padded with 0.
        variables: The number of rows of x.
        outputs: The number of polynomials.
        first_apart: Whether to keep each term's first factor out of the shared sub-products, as suits a weight.
    """

    order: Tensor
    nodes: Tensor
    rows: Tensor
    inner: Tensor
    starts: Tensor

    def __init__(
        self, output: Tensor, monomials: Tensor, variables: int, outputs: int, first_apart: bool = False
    ) -> None:
        super().__init__()
        self.outputs = outputs
        program, order, self.levels = compile_program(array(output), array(monomials), variables, first_apart)
        self.program = program
        self.register_tables(
            order=torch.from_numpy(order),
            nodes=torch.stack([torch.from_numpy(program.left), torch.from_numpy(program.right)]),
            rows=torch.stack([torch.from_numpy(program.output), torch.from_numpy(program.outer)]),
            inner=torch.from_numpy(program.inner),
            starts=torch.from_numpy(program.starts),
        )

    def forward(self, coefficients: Tensor, x: Tensor, species: Tensor) -> Tensor:
        """Return (outputs, atoms), for coefficients (elements or 1, terms), x (variables, atoms) and species."""
        return self.evaluate(self.ordered(coefficients), x, species)

    def ordered(self, coefficients: Tensor) -> Tensor:
        """Return coefficients (rows, terms) in the order in which `evaluate` takes them."""
        return torch.stack([row.index_select(0, self.order) for row in coefficients])

    def evaluate(self, c: Tensor, x: Tensor, species: Tensor | None = None) -> Tensor:
        """Return what `forward` does, for coefficients that are `ordered` already. One row needs no `species`."""
        if self.backend != "export":
            self._check(c, x, species)
        twin = partial(self._twin, species=species)
        if not uses_kernels(self.backend, x):
            return twin(c, x)
        kinds = x.shape[1] if species is None or len(c) == 1 else array(species)
        return PolynomialOperation(twin, self.program, self.outputs, kinds)(c, x)

    def _check(self, c: Tensor, x: Tensor, species: Tensor | None) -> None:
        if x.ndim != 2 or len(x) != self.program.variables:
            raise ValueError(f"A has the shape {tuple(x[1:].T.shape)}; expected (atoms, {self.program.variables - 1})")
        if c.ndim != 2 or c.shape[1] != len(self.order):
            raise ValueError(
                f"the coefficients have the shape {tuple(c.shape)}; expected (elements, {len(self.order)})"
            )
        if species is not None and len(c) > 1:
            require_indices("species, from `base.species(numbers)`,", species, len(c), x.shape[1])

    def _twin(self, c: Tensor, x: Tensor, species: Tensor | None) -> Tensor:
        if self.levels:
            for left, right in self.nodes.split(self.levels, dim=1):
                x = torch.cat([x, x.index_select(0, left) * x.index_select(0, right)])
        sums = self._row_sums(c, x, species) * x.index_select(0, self.rows[1])
        return x.new_zeros(self.outputs, x.shape[1]).index_add(0, self.rows[0], sums)

    def _row_sums(self, c: Tensor, x: Tensor, species: Tensor | None) -> Tensor:
        if self.backend == "export" and len(c) == 1 and x.is_cpu and len(self.inner):
            return _RowSums.apply(x, c[0], self)
        terms = x.index_select(0, self.inner) * (
            c.T if species is None or len(c) == 1 else c.T.index_select(1, species)
        )
        row = torch.repeat_interleave(self.starts.diff(), output_size=len(self.inner))
        return x.new_zeros(self.rows.shape[1], x.shape[1]).index_add(0, row, terms)


class _RowSums(torch.autograd.Function):
    """A sparse matrix times x, without storing its terms. The backward pass is the same with the transpose.

    torch's own backward pass would sort the terms on every call.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, c: Tensor, polynomial: Polynomial) -> Tensor:
        ctx.c, ctx.program = c, polynomial.program
        return weighted_row_sums(x, polynomial.inner, polynomial.starts[:-1], c)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        program, order = ctx.program, np.argsort(ctx.program.inner, kind="stable")
        row = np.repeat(np.arange(len(program.outer)), np.diff(program.starts))[order]
        starts = np.searchsorted(program.inner[order], np.arange(program.size))
        c = ctx.c[torch.from_numpy(order)]
        return weighted_row_sums(gradient, torch.from_numpy(row), torch.from_numpy(starts), c), None, None
