"""Sparse polynomials in the atomic base, evaluated through shared sub-products."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.product import product
from .module import Module


class Polynomial(Module):
    """out[output[t]] = Σ_terms coefficient[element, t] Π_k x[monomials[t, k]], where x[0] is 1.

    Each monomial is the product of two halves. The halves are built up one factor at a time, and each distinct
    sub-product is computed once. The last multiplication is fused with the coefficient and the sum.
    """

    nodes: Tensor
    terms: Tensor

    def __init__(self, output: Tensor, monomials: Tensor, variables: int, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs
        halves = _halves(monomials.cpu().numpy())
        node, count = halves[:, 0].astype(np.int64), variables
        levels = [np.empty((3, 0), np.int64)]
        for factor in halves.T[1:]:
            longer = factor > 0
            keys, inverse = np.unique(node[longer] * variables + factor[longer], return_inverse=True)
            levels.append(np.stack([np.arange(len(keys)), *np.divmod(keys, variables)]))
            node[longer] = count + inverse
            count += len(keys)

        self.level_sizes = [level.shape[1] for level in levels if level.size]
        self.register_tables(
            nodes=torch.from_numpy(np.hstack(levels)).to(output.device, torch.int32),
            terms=torch.cat([output[None], torch.from_numpy(node.reshape(2, -1)).to(output.device)]).int(),
        )

    def forward(self, coefficients: Tensor, x: Tensor, species: Tensor) -> Tensor:
        """(elements or 1, terms), (variables, atoms), (atoms,) -> (outputs, atoms)."""
        start = 0
        for size in self.level_sizes:
            level = self.nodes[:, start : start + size]
            x = torch.cat([x, product(x.new_ones(1, size), x, level, species, size, self.backend)])
            start += size
        return product(coefficients, x, self.terms, species, self.outputs, self.backend)


def _halves(monomials: np.ndarray) -> np.ndarray:
    """(terms, order) -> (2 terms, ⌈order/2⌉): all first halves, then all second halves, padded with zeros."""
    width = max(1, (monomials.shape[1] + 1) // 2)
    padded = np.zeros((len(monomials), 2 * width), monomials.dtype)
    padded[:, : monomials.shape[1]] = -np.sort(-monomials, axis=1)
    split = (np.count_nonzero(padded, axis=1, keepdims=True) + 1) // 2
    columns = np.arange(width)
    return np.vstack([np.where(columns < split, padded[:, :width], 0), np.take_along_axis(padded, split + columns, 1)])
