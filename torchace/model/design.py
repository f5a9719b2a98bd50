"""A linear model as a matrix: predictions = design matrix @ coefficients."""

from functools import lru_cache, partial

import torch
from torch import Tensor

from ..graph import Graph
from ..kernels.chain import chain
from ..nn.expansion import Expansion
from ..properties import Property
from .ace import ACE
from .base_gradient import base_gradient
from .responses import from_gradient


class Design:
    """The design matrices of one batch.

    Each irrep of each property is a linear problem of its own. Its columns are the coefficients of the expansions
    that feed it, each the `active` entries of (elements, functions).
    """

    def __init__(self, model: ACE, graph: Graph) -> None:
        self.model, self.graph, self.base = model, graph, model.atomic_base
        self.species = self.base.species(graph.numbers)
        self.A = self.base(graph)
        self._basis_gradient = lru_cache(1)(partial(Expansion.basis_gradient, A=self.A))

    def rows(self, target: Property, irrep: int, density: int = 0) -> Tensor:
        """(columns, atoms or structures, components): of one irrep, or in the Cartesian components of a response.

        A further `density` of a nonlinear energy gets the rows that it would have as the energy itself.
        """
        head = self.model.heads[target.source]
        if target.derivative:
            return self._response_rows(head.contraction.expansions[density], target)

        atoms = torch.eye(len(self.species), dtype=self.A.dtype, device=self.A.device)
        of_element = torch.nn.functional.one_hot(self.species, len(self.model.elements))
        parts = []
        for index in head.readout.feeds[irrep]:
            shares = head.readout.reduce(index, atoms, self.graph)[..., None] * of_element
            expansion = head.contraction.expansions[index + density]
            rows = torch.einsum("afm,icae->eficm", expansion.basis(self.A), shares).flatten(3)
            parts.append(_active(rows, expansion))
        return torch.cat(parts)

    def _response_rows(self, energy: Expansion, response: Property) -> Tensor:
        dA = base_gradient(self.base, self.graph, self.species, response.by)
        dB = chain(self._basis_gradient(energy), dA, self.species, len(self.model.elements), self.base.backend)
        rows = from_gradient(response, _active(dB, energy).unflatten(1, (-1, *response.shape)), self.graph)
        return rows.reshape(*rows.shape[:2], 3**response.rank)


def _active(rows: Tensor, expansion: Expansion) -> Tensor:
    return rows.flatten(0, 1) if expansion.active.all() else rows[expansion.active]
