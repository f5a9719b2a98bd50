"""Lowering a selection of products to index tensors."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..irreps import Irrep
from .coupling import couplings
from .selection import Factor, Product, pattern_of


class CouplingTable(NamedTuple):
    """The basis functions of one irrep as polynomials in the variables x = (1, A).

    B[function, component[term]] = Σ_entries value Π x[monomials[term]].
    Functions that couple the same factors share their terms. Indices are int32.
    """

    factors: Tensor  # (functions, order): indices into the list of one-particle functions, padded with -1
    monomials: Tensor  # (terms, order): indices into x, padded with 0, which is the constant
    component: Tensor  # (terms,): M + L
    function: Tensor  # (entries,)
    term: Tensor  # (entries,)
    value: Tensor  # (entries,): float64


def coupling_table(factors: Sequence[Factor], products: Iterable[Product], target: Irrep) -> CouplingTable:
    """Return the complete, linearly independent basis that the given products make for `target`."""
    index = {factor: k for k, factor in enumerate(factors)}
    first_variable = np.array(list(accumulate((factor.irrep.dim for factor in factors), initial=1)))
    products = list(products)
    width = max([1, *map(len, products)])

    # An empty first piece gives each column its shape and type, even if there are no products.
    no_rows = np.empty((0, width), np.int32)
    no_indices = np.empty(0, np.int32)
    pieces = [(no_rows, no_rows, no_indices, no_indices, no_indices, np.empty(0))]
    functions = terms = 0
    for product in products:
        coupling = couplings(pattern_of(product), target)
        indices = [index[factor] for factor in product]
        labels = np.full((coupling.copies, width), -1, np.int32)
        labels[:, : len(product)] = indices
        monomials = np.zeros((len(coupling.M), width), np.int32)
        monomials[:, : len(product)] = first_variable[indices] + coupling.m
        pieces.append((labels, monomials, coupling.M, functions + coupling.copy, terms + coupling.term, coupling.value))
        functions += coupling.copies
        terms += len(coupling.M)

    *integers, values = (torch.from_numpy(np.concatenate(column)) for column in zip(*pieces, strict=True))
    return CouplingTable._make([*(column.int() for column in integers), values])
