"""The sum of `ewald.py` for one large structure, by smooth particle-mesh Ewald (Essmann et al. 1995), in N log N.

It runs on a CPU, has first derivatives only, and is exact to about 1e-6. A molecule is put into a box in which 1/r is
cut off beyond its diameter, so that it does not see its images.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from scipy.fft import irfftn, next_fast_len, rfftn
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..graph import Graph
from ..kernels.backend import array
from ..kernels.mesh import ORDER, gather, spread
from ..neighbours import neighbours
from .ewald import COULOMB, boxes, slab_heights

REACH = 8.0
"""Two Gaussian charges that are more than this many widths apart interact as points, to 1e-8."""

SPACING = 0.68
"""The points of the mesh are this many widths apart."""

SLAB_GAP = 2.5
"""The vacuum in a slab's box is this many times its longest cell vector."""

MANY_ATOMS, WIDEST = 512, 2.0
"""The charges of more atoms than this are widened on a mesh that is mostly vacuum, to at most this many Å."""

BALANCED_VOLUME = 110.0
"""With this many Å³ for each atom, the mesh and the pairs that correct it take least memory at a width of 1 Å."""


class Mesh:
    """A stand-in for the Coulomb matrix: after `prepare`, `mesh @ charges` gives the potentials at the atoms.

    Args:
        graph: One structure.
        width: The width of the Gaussian charges, in Å.
        cutoff: The range of the graph's edges, in Å. Charges that are too narrow for a mesh are widened on it, and
            corrected on those edges. In a box that is mostly vacuum they are widened further, with a neighbour list of
            their own.
    """

    def __init__(self, graph: Graph, width: float, cutoff: float) -> None:
        self.graph, self.width = graph, width
        self.axes = int(graph.pbc.sum())
        self.is_periodic, self.diameter = self.axes > 0, 0.0
        self._lay_out(max(width, cutoff / REACH))
        volume = float(torch.linalg.det(self.box.detach()).abs()) / len(graph.numbers)
        best = min((volume / BALANCED_VOLUME) ** (1 / 6), WIDEST)  # The points go as width⁻³, and the pairs as width³.
        self.has_own_edges = len(graph.numbers) > MANY_ATOMS and best > 1.5 * self.smooth
        if self.has_own_edges:
            self._lay_out(best)

    def _lay_out(self, smooth: float) -> None:
        """Choose the box and the number of points for charges of this width on the mesh."""
        graph, self.smooth = self.graph, smooth
        positions, self.box = graph.positions.detach(), graph.cell[0].double()
        if not self.is_periodic:
            extent = (positions.amax(0) - positions.amin(0)).double()
            self.diameter = 2 * float((positions - positions.mean(0)).norm(dim=1).max()) + REACH * self.smooth
            self.box = torch.diag(extent + self.diameter + REACH * self.smooth)
        elif self.axes < 3:
            self.height = slab_heights(positions, graph.batch, graph.cell.detach(), graph.pbc, self.smooth, SLAB_GAP)
            self.box = boxes(graph.cell, graph.pbc, self.height)[0].double()
        counts = np.linalg.norm(array(self.box), axis=1) / (SPACING * self.smooth)
        self.shape = tuple(next_fast_len(max(math.ceil(n), ORDER), real=True) for n in counts)

    def prepare(self) -> "Mesh":
        """Compute all that follows from the geometry alone, and return the mesh itself."""
        steps = torch.linalg.inv(self.box) * self.box.new_tensor(self.shape)
        self.volume = torch.linalg.det(self.box).abs()
        self.points, self.metric = self.graph.positions.double() @ steps, steps.T @ steps
        self.kernel = _kernel(tuple(self.metric.flatten().tolist()), self.shape, self.smooth, self.diameter)
        self.near = None
        if self.has_own_edges:
            self.graph = _with_edges_within(self.graph, REACH * self.smooth)
        if self.width < self.smooth:
            d = self.graph.vectors().norm(dim=1, keepdim=True).double()
            self.near = (torch.erf(d / (2 * self.width)) - torch.erf(d / (2 * self.smooth))) / d
        return self

    def __matmul__(self, charges: Tensor) -> Tensor:
        """Return the potentials (atoms, X), in V, of charges (atoms, X), in e."""
        graph, q = self.graph, charges.double()
        V = torch.stack([_Smooth.apply(self.points, self.metric, column, self.kernel) for column in q.unbind(1)], dim=1)
        at_zero = -(self.smooth**2) if self.is_periodic else self.diameter**2 / 2  # The kernel leaves out k = 0.
        V = V + at_zero * q.sum(0)
        if self.axes == 2:
            z = graph.positions.double() @ self.box[~graph.pbc[0]].T / self.height
            V = V - ((z**2 + self.height**2 / 6) * q.sum(0) - 2 * z * (z * q).sum(0) + (z**2 * q).sum(0)) / 2
        V = 4 * math.pi / self.volume * V - q / (self.smooth * math.sqrt(math.pi))
        if self.near is not None:
            V = V.index_add(0, graph.edge_index[0], self.near * q.index_select(0, graph.edge_index[1]))
        return (COULOMB * V).to(charges.dtype)


def _with_edges_within(graph: Graph, reach: float) -> Graph:
    atoms = Atoms(positions=array(graph.positions), cell=array(graph.cell[0]), pbc=array(graph.pbc[0]))
    pairs, shifts = neighbours(atoms, reach)
    return graph._replace(edge_index=torch.from_numpy(pairs).long(), shifts=torch.from_numpy(shifts))


class _Kernel(NamedTuple):
    """The Coulomb interaction in reciprocal space, on the half of the wave vectors that a real transform has."""

    shape: tuple[int, ...]  # of the mesh
    phases: list[np.ndarray]  # for each axis: k times the spacing
    values: np.ndarray  # exp(-k²σ²) / k², divided by the transforms of the two splines
    slopes: np.ndarray  # by k², for a periodic structure. Those that stand for their opposites too are doubled.


@lru_cache(1)  # Most dynamics keep their cell.
def _kernel(metric: tuple[float, ...], shape: tuple[int, ...], width: float, diameter: float) -> _Kernel:
    phases = [2 * np.pi * f for f in (np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2]))]
    (x, y, z), M = np.ix_(*phases), np.reshape(metric, (3, 3))
    squares = (
        M[0, 0] * x * x + M[1, 1] * y * y + 2 * M[0, 1] * x * y + (M[2, 2] * z + 2 * (M[0, 2] * x + M[1, 2] * y)) * z
    )
    squares[0, 0, 0] = np.inf
    splines = [np.sinc(phase / (2 * np.pi)) ** (-2 * ORDER) for phase in (x, y, z)]
    values = np.exp(-(width**2) * squares) / squares * (splines[0] * splines[1] * splines[2])
    squares[0, 0, 0] = 1.0
    if diameter:
        values *= 1 - np.cos(np.sqrt(squares) * diameter)
    slopes = -values * (width**2 + 1 / squares)
    slopes[:, :, 1 : (shape[2] + 1) // 2] *= 2
    return _Kernel(shape, phases, values, slopes)


class _Smooth(torch.autograd.Function):
    """Spread, convolve with the kernel, and gather. That is a symmetric map of the charges.

    The kernel follows from the `metric`, which gives k² from the phases.
    """

    @staticmethod
    def forward(ctx: Any, points: Tensor, metric: Tensor, q: Tensor, kernel: _Kernel) -> Tensor:
        ctx.points, ctx.q, ctx.kernel = array(points), array(q), kernel
        ctx.transform, ctx.found = _convolved(ctx.points, ctx.q, kernel)
        return torch.from_numpy(ctx.found[:, 0].copy())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        seed, q, kernel = array(gradient), ctx.q, ctx.kernel
        ratio = seed @ q / (q @ q or 1.0)
        if np.abs(seed - ratio * q).max() <= 1e-14 * np.abs(seed).max():  # as for the energy: half the work is spared
            of_seed, by_seed = ratio * ctx.transform, ratio * ctx.found
        else:
            of_seed, by_seed = _convolved(ctx.points, seed, kernel)
        by_points = seed[:, None] * ctx.found[:, 1:] + q[:, None] * by_seed[:, 1:]
        by_metric = None
        if ctx.needs_input_grad[1]:
            by_metric = torch.from_numpy(_second_moments((ctx.transform * of_seed.conj()).real * kernel.slopes, kernel))
        return torch.from_numpy(by_points), by_metric, torch.from_numpy(by_seed[:, 0]), None


def _convolved(points: np.ndarray, q: np.ndarray, kernel: _Kernel) -> tuple[np.ndarray, np.ndarray]:
    """Return the transform of the spread charges, and the potential with its gradient, as (atoms, 4)."""
    threads = torch.get_num_threads()
    transform = rfftn(spread(points, q, kernel.shape), workers=threads)
    potential = irfftn(transform * kernel.values, kernel.shape, norm="forward", overwrite_x=True, workers=threads)
    return transform, gather(points, potential)


def _second_moments(weights: np.ndarray, kernel: _Kernel) -> np.ndarray:
    """Return Σ weights × phase_a × phase_b, as (3, 3)."""
    moments = np.empty((3, 3))
    for a, b in ((0, 1), (1, 2), (0, 2)):
        plane, first, second = weights.sum(3 - a - b), kernel.phases[a], kernel.phases[b]
        moments[a, b] = moments[b, a] = first @ plane @ second
        moments[a, a], moments[b, b] = first**2 @ plane.sum(1), plane.sum(0) @ second**2
    return moments
