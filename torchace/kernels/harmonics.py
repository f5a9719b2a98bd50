"""Real spherical harmonics and their gradients, by the recurrences of `nn.SphericalHarmonics`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .backend import kernel, step
from .duals import result, value
from .lanes import load, splat, sqrt, store, zero
from .operation import Operation
from .tiles import Tiles, gather, scatter, tiled
from .workspace import Workspace


@step
def polar(vectors: Any, row: int) -> Any:
    """Return the length and the direction of the vector that is stored in three rows, from `row` on."""
    x, y, z = load(vectors, row), load(vectors, row + 1), load(vectors, row + 2)
    r = sqrt(x * x + y * y + z * z)
    inverse = 1 / r
    return r, (x * inverse, y * inverse, z * inverse)


@step
def harmonics(recurrence: np.ndarray, direction: Any, Y: Any) -> None:
    """Fill Y with the harmonics of a direction.

    `recurrence[m, l]` is (a, b, P_m^m), with P_(l+1)^m = a y P_l^m + b P_(l-1)^m.
    """
    (x, y, z), size = direction, len(recurrence)
    cosine, sine = zero(Y) + 1, zero(Y)
    for m in range(size):
        entry, row, l = 3 * (m * size + m), m * m + m, m
        P, before = zero(Y) + splat(recurrence, entry + 2), zero(Y)
        while row < size * size:
            store(Y, row - m, P * sine)
            store(Y, row + m, P * cosine)
            P, before = splat(recurrence, entry) * y * P + splat(recurrence, entry + 1) * before, P
            entry, row, l = entry + 3, row + 2 * l + 2, l + 1
        cosine, sine = cosine * z - sine * x, sine * z + cosine * x


@step
def harmonics_adjoint(recurrence: np.ndarray, r: Any, direction: Any, seed: Any, nothing: Any) -> Any:
    """Return the gradient of Σ seed Y by the vector. `nothing` is a zero of the type of r."""
    (x, y, z), size = direction, len(recurrence)
    cosine, sine, lower_cosine, lower_sine = nothing + 1, nothing, nothing, nothing
    gx, gy, gz = nothing, nothing, nothing
    for m in range(size):
        entry, row, l = 3 * (m * size + m), m * m + m, m
        P, before, dP, d_before = nothing + splat(recurrence, entry + 2), nothing, nothing, nothing
        by_cosine, by_sine = nothing, nothing
        while row < size * size:
            plus, minus = load(seed, row + m), load(seed, row - m)
            by_cosine, by_sine, gy = by_cosine + plus * P, by_sine + minus * P, gy + (plus * cosine + minus * sine) * dP
            a, b = splat(recurrence, entry), splat(recurrence, entry + 1)
            P, before, dP, d_before = a * y * P + b * before, P, a * y * dP + (a * P + b * d_before), dP
            entry, row, l = entry + 3, row + 2 * l + 2, l + 1
        gx += m * (by_sine * lower_cosine - by_cosine * lower_sine)
        gz += m * (by_cosine * lower_cosine + by_sine * lower_sine)
        cosine, sine, lower_cosine, lower_sine = cosine * z - sine * x, sine * z + cosine * x, cosine, sine
    along, inverse = gx * x + gy * y + gz * z, 1 / r
    return (gx - along * x) * inverse, (gy - along * y) * inverse, (gz - along * z) * inverse


@dataclass
class HarmonicsOperation(Operation):
    """The operation from vectors (3, edges) to their harmonics ((l_max + 1)², edges)."""

    twin: Callable[..., Tensor]
    recurrence: np.ndarray

    def forward(self, vectors: Any) -> np.ndarray:
        Y = np.empty((len(self.recurrence) ** 2, value(vectors).shape[1]), self.recurrence.dtype)
        with Workspace(vectors, 3, len(Y)) as work:
            _forward(Y, vectors, self.recurrence, tiled(Y.shape[1], Y.dtype), *work)
        return Y

    def adjoint(self, wanted: Sequence[bool], seed: np.ndarray, vectors: Any) -> list[np.ndarray]:
        out = np.empty_like(value(vectors))
        with Workspace(vectors, 3) as (v,), Workspace(seed, len(seed)) as (g,):
            _adjoint(out, seed, vectors, self.recurrence, tiled(out.shape[1], out.dtype), v, g)
        return [out]


@kernel
def _forward(out: np.ndarray, vectors: Any, recurrence: np.ndarray, tiles: Tiles, v: Any, Y: Any) -> None:
    for edges in tiles.items:
        gather(v, vectors, edges, 1.0)
        harmonics(recurrence, polar(v, 0)[1], Y)
        scatter(out, result(Y), edges)


@kernel
def _adjoint(
    out: np.ndarray, seed: np.ndarray, vectors: Any, recurrence: np.ndarray, tiles: Tiles, v: Any, g: np.ndarray
) -> None:
    for edges in tiles.items:
        gather(v, vectors, edges, 1.0)
        gather(g, seed, edges, 0.0)
        r, direction = polar(v, 0)
        for axis, component in enumerate(harmonics_adjoint(recurrence, r, direction, g, zero(v))):
            store(v, axis, component)
        scatter(out, result(v), edges)
