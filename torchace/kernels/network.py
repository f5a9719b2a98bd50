"""From the positions to the layers' gated features in one operation, since torch's overhead would outweigh the work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from torch import Tensor

from .bonds import Geometry
from .duals import Dual
from .edges import near_edges, vectors_adjoint
from .halo import Halo
from .harmonics import HarmonicsOperation
from .layer import LayerPlan, Weights
from .messages import Edges
from .operation import Operation
from .radial import RadialForms, RadialOperation
from .stack import Stack

INVARIANTS = 3
"""This many rows of the features come before the tensors: h's own invariants, and two sets of hidden units."""


class Architecture(NamedTuple):
    """The tables of all layers, in one precision. They depend on neither the structure nor the weights."""

    plans: Sequence[LayerPlan]
    harmonics: HarmonicsOperation
    radial: RadialForms
    functions: int
    kinds: np.ndarray  # (elements, elements): which of the radial forms a pair has
    cutoff: float
    gate_of_row: np.ndarray  # for each row of h behind its invariants


@dataclass
class Network(Operation):
    """The operation from positions and first states to the gated features of the last layer.

    Its operands are each layer's `Weights`, the gate's two weights, the positions, the cells and the states h. The
    result is (INVARIANTS + other rows, atoms, channels). The positions and the cells must be those of the geometry. The
    twin takes over from the second derivatives on. `transposed`, `halo` and `pools_by_element` go to the `Stack`.
    """

    twin: Callable[..., Tensor]
    architecture: Architecture
    geometry: Geometry
    species: np.ndarray
    transposed: Sequence[Weights] = ()
    halo: Halo | None = None
    pools_by_element: bool = False
    takes_duals = False

    def __post_init__(self) -> None:
        plans, harmonics, forms, functions, kinds, cutoff, _ = self.architecture
        self.near = near = near_edges(self.geometry, self.species, kinds, cutoff, harmonics.recurrence.dtype)
        self.radial = RadialOperation(
            self.twin, forms, functions, near.kind if len(forms.parameters) > 1 else len(near.kind)
        )
        edges = Edges(near.starts, near.neighbour)
        self.stack = Stack(
            self.twin, plans, harmonics, edges, self.species, self.transposed, self.halo, self.pools_by_element
        )

    def forward(self, *operands: np.ndarray) -> np.ndarray:
        *weights, hidden, gates, _, _, first = operands
        self.g = self.radial.forward(self.near.r)
        self.h = h = self.stack.forward(*weights, self.near.vectors, self.g, first)
        self.u = h[0] @ hidden
        self.sigmoid = expit(self.u)
        units = self.u * self.sigmoid
        self.opening = 2 * expit(units[1] @ gates)
        return np.concatenate([h[:1], units, h[1:] * self.opening[self.architecture.gate_of_row]])

    def adjoint(self, wanted: Sequence[bool], seed: np.ndarray, *operands: np.ndarray) -> list[Any]:
        *weights, hidden, gates, positions, cells, first = operands
        by_h, by_hidden, by_gates = self._gate_adjoint(seed, hidden, gates, any(wanted[-5:-3]))
        of_edges = any(wanted[-3:-1])
        *by_weights, by_vectors, by_g, by_first = self.stack.adjoint(
            [*wanted[:-5], of_edges, of_edges, wanted[-1]], by_h, *weights, self.near.vectors, self.g, first
        )
        by_positions, by_cells = np.zeros(positions.shape), np.zeros(cells.shape)
        if of_edges:
            slopes = self.radial.forward(Dual(self.near.r, np.ones_like(self.near.r)))
            by_r = np.einsum("ke,ke->e", by_g, slopes)
            vectors_adjoint(by_positions, by_cells, by_vectors, by_r, self.near, self.geometry)
        by_geometry = by_positions.astype(positions.dtype, copy=False), by_cells.astype(cells.dtype, copy=False)
        return [*by_weights, by_hidden, by_gates, *by_geometry, by_first]

    def _gate_adjoint(
        self, seed: np.ndarray, hidden: np.ndarray, gates: np.ndarray, of_weights: bool
    ) -> tuple[np.ndarray, Any, Any]:
        """Return the derivatives by the last h and, if `of_weights`, those by the gate's two weights."""
        h, u, sigmoid, row = self.h, self.u, self.sigmoid, self.architecture.gate_of_row
        by_h, by_units, by_opening = np.empty_like(h), seed[1:INVARIANTS], np.zeros_like(self.opening)
        if len(gates):
            by_h[1:] = seed[INVARIANTS:] * self.opening[row]
            by_opening = np.add.reduceat(seed[INVARIANTS:] * h[1:], np.flatnonzero(np.diff(row, prepend=-1)))
            by_opening *= self.opening * (1 - self.opening / 2)
            by_units = np.stack([by_units[0], by_units[1] + (by_opening @ gates.mT).sum(0)])
        by_u = by_units * sigmoid * (1 + u * (1 - sigmoid))
        by_h[0] = seed[0] + (by_u @ hidden.mT).sum(0)
        if not of_weights:
            return by_h, None, None
        return by_h, h[0].T @ by_u, (u[1] * sigmoid[1]).T @ by_opening
