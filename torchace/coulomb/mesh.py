"""The sum of `ewald.py` for one large structure, by smooth particle-mesh Ewald (Essmann et al. 1995), in N log N.

It runs on a CPU, has first derivatives only, and is exact to about 1e-6. A molecule is put into a box in which 1/r is
cut off beyond its diameter, so that it does not see its images.
"""

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..graph import Graph
from ..kernels.backend import array
from ..kernels.mesh import ORDER, gather, spread
from .ewald import COULOMB, boxes, reciprocal, slab_heights

REACH = 8.0
"""In widths. Two Gaussian charges that are further apart than this interact as points, to 1e-8."""

SPACING = 0.68
"""Of the mesh, in widths."""

SLAB_GAP = 2.5


class Mesh:
    """Gives the potentials of charges at the graph's atoms.

    Args:
        width: Of the charges, in Å.
        cutoff: Charges that are too narrow for a mesh are widened on it, and corrected on the edges within this.
    """

    def __init__(self, graph: Graph, width: float, cutoff: float) -> None:
        self.graph, self.width = graph, width
        self.smooth = max(width, cutoff / REACH)
        positions, self.is_periodic = graph.positions.detach(), bool(graph.pbc.any())
        self.heights = slab_heights(positions, graph.batch, graph.cell.detach(), graph.pbc, self.smooth, SLAB_GAP)
        if self.is_periodic:
            self.box = boxes(graph.cell, graph.pbc, self.heights)[0].double()
        else:
            extent = (positions.amax(0) - positions.amin(0)).double()
            self.diameter = 2 * float((positions - positions.mean(0)).norm(dim=1).max()) + REACH * self.smooth
            self.box = torch.diag(extent + self.diameter + REACH * self.smooth)
        counts = self.box.detach().norm(dim=1) / (SPACING * self.smooth)
        self.shape = tuple(next_fast_len(max(math.ceil(n), ORDER), real=True) for n in counts.tolist())

    def prepare(self) -> "Mesh":
        """All that follows from the geometry alone."""
        inverse, self.volume = reciprocal(self.box)
        self.points = self.graph.positions.double() @ (inverse.T * torch.tensor(self.shape))
        self.kernel = self._kernel(inverse)
        self.near = None
        if self.width < self.smooth:
            d = self.graph.vectors().norm(dim=1, keepdim=True).double()
            self.near = (torch.erf(d / (2 * self.width)) - torch.erf(d / (2 * self.smooth))) / d
        return self

    def _kernel(self, inverse: Tensor) -> Tensor:
        """4π exp(-k²σ²) / k², divided by the transforms of the two splines."""
        sizes = self.shape
        frequencies = [torch.fft.fftfreq(n, dtype=torch.float64) for n in sizes[:2]]
        frequencies.append(torch.fft.rfftfreq(sizes[2], dtype=torch.float64))
        x, y, z = frequencies[0][:, None, None], frequencies[1][:, None], frequencies[2]
        steps = 2 * math.pi * inverse * torch.tensor(sizes)[:, None]
        M = steps @ steps.T
        squares = (M[0, 0] * x * x + M[1, 1] * y * y + 2 * M[0, 1] * x * y) + (M[2, 2] * z + 2 * M[0, 2] * x) * z
        squares = squares + 2 * M[1, 2] * y * z
        squares[0, 0, 0] = 1.0
        splines = [frequency.sinc() ** (-2 * ORDER) for frequency in (x, y, z)]
        scale = 4 * math.pi * math.prod(sizes) / self.volume
        kernel = torch.exp(-(self.smooth**2) * squares) / squares * (splines[0] * splines[1] * scale * splines[2])
        if self.is_periodic:
            kernel[0, 0, 0] = -scale * self.smooth**2  # the background
        else:
            kernel = kernel * (1 - torch.cos(squares.sqrt() * self.diameter))
            kernel[0, 0, 0] = scale * self.diameter**2 / 2
        return kernel

    def __matmul__(self, charges: Tensor) -> Tensor:
        """(atoms, X), in e -> (atoms, X), in V."""
        graph, q = self.graph, charges.double()
        V = torch.stack([_Smooth.apply(self.points, self.kernel, column, self.shape) for column in q.unbind(1)], dim=1)
        V = V - q / (self.smooth * math.sqrt(math.pi))
        if self.near is not None:
            V = V.index_add(0, graph.edge_index[0], self.near * q.index_select(0, graph.edge_index[1]))
        if self.is_periodic and not graph.pbc.all():
            z = graph.positions.double() @ self.box[~graph.pbc[0]].T / self.heights
            planes = (z**2 + self.heights**2 / 6) * q.sum(0) - 2 * z * (z * q).sum(0) + (z**2 * q).sum(0)
            V = V - 2 * math.pi / self.volume * planes
        return (COULOMB * V).to(charges.dtype)


class _Smooth(torch.autograd.Function):
    """Spread, convolve with the kernel, and gather. That is a symmetric map of the charges."""

    @staticmethod
    def forward(ctx: Any, points: Tensor, kernel: Tensor, q: Tensor, shape: tuple[int, ...]) -> Tensor:
        transform, found = _convolved(points, kernel, q, shape)
        ctx.save_for_backward(points, kernel, q, transform, found)
        ctx.shape = shape
        return found[:, 0].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        points, kernel, q, transform, found = ctx.saved_tensors
        ratio = float(seed @ q) / (float(q @ q) or 1.0)
        if (seed - ratio * q).abs().max() <= 1e-14 * seed.abs().max():  # as for the energy, which spares half the work
            of_seed, by_seed = ratio * transform, ratio * found
        else:
            of_seed, by_seed = _convolved(points, kernel, seed, ctx.shape)
        by_kernel = None
        if ctx.needs_input_grad[1]:
            by_kernel = (transform * of_seed.conj()).real / math.prod(ctx.shape)
            by_kernel[:, :, 1 : (ctx.shape[2] + 1) // 2] *= 2  # These stand for their opposites too.
        return seed[:, None] * found[:, 1:] + q[:, None] * by_seed[:, 1:], by_kernel, by_seed[:, 0], None


def _convolved(points: Tensor, kernel: Tensor, q: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The transform of the spread charges, and (atoms, 4) the potential with its gradient."""
    transform = torch.fft.rfftn(torch.from_numpy(spread(array(points), array(q), shape)))
    potential = torch.fft.irfftn(torch.view_as_complex(torch.view_as_real(transform) * kernel[..., None]), shape)
    return transform, torch.from_numpy(gather(array(points), array(potential)))
