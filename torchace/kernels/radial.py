"""The radial functions of `nn.radial` and `nn.radial_forms`. Their derivatives come from `Dual` distances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import exp as scalar_exp
from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .backend import kernel, step
from .duals import Dual, result, value
from .elementary import cospi, exp, maximum, power, sinpi, smooth_step, where
from .lanes import load, positive, splat, store, zero
from .operation import Operation
from .tiles import Tiles, gather, scatter, tiled
from .workspace import Workspace

CHEBYSHEV, BESSEL, HYPERSPHERICAL, MTP, CHEB_POW, CHEB_LINEAR, CHEB_EXP_COS, S_BESSEL = range(8)


class RadialForms(NamedTuple):
    """The functions of each kind of pair: first the mixtures Σ_k mixing[row, k] g_k, and then the g_k themselves."""

    parameters: np.ndarray  # (kinds, 7): the form, the cutoff, and the form's own
    mixing: np.ndarray  # (kinds, mixtures, number of g_k)


@step
def primitives(parameters: np.ndarray, r: Any, R: Any, first: int, count: int) -> None:
    """Put the g_k into the rows of R from `first` on."""
    form, cutoff = parameters[0], parameters[1]
    inside = positive(cutoff - r)
    r = where(inside, r, cutoff / 2)
    u = r * (1 / cutoff)
    envelope = inside * (1 - u * u) * (1 - u * u)
    if form == CHEBYSHEV:
        r0 = parameters[2]
        y, y_cutoff = r0**2 / (r0**2 + r * r), r0**2 / (r0**2 + cutoff**2)
        x = (y - y_cutoff) * (2 / (1 - y_cutoff)) - 1
        _chebyshev(x, envelope * y, envelope * y * x, R, first, count)
    elif form == BESSEL:
        x, g = cospi(u), envelope * sinpi(u) / (pi * u)
        _chebyshev(x, g, 2 * x * g, R, first, count)
    elif form == HYPERSPHERICAL:
        _hyperspherical(parameters, r, inside, R, first, count)
    elif form == MTP:
        x, g = (2 * r - (parameters[2] + cutoff)) / (cutoff - parameters[2]), inside * (r - cutoff) * (r - cutoff)
        _chebyshev(x, g, g * x, R, first, count)
    else:
        _pace(parameters, r, u, inside, R, first, count)


@step
def _chebyshev(x: Any, g: Any, following: Any, R: Any, first: int, count: int) -> None:
    """Fill rows of R by the recurrence g_(k+1) = 2 x g_k - g_(k-1), from the first two functions."""
    two_x = 2 * x
    for row in range(first, first + count):
        store(R, row, g)
        g, following = following, two_x * following - g


@step
def _pace(parameters: np.ndarray, r: Any, u: Any, inside: Any, R: Any, first: int, count: int) -> None:
    form, cutoff, scale, taper, inner, width, fade = parameters
    envelope = zero(R) + inside * positive(r - (inner - width))
    if fade:
        envelope *= 1 - smooth_step(r, inner, width)
    if form == S_BESSEL:
        _smooth_bessel(u, envelope * cutoff**-1.5, R, first, count)
        return
    if form == CHEB_EXP_COS:
        x = 1 - (exp(-scale * u) - scalar_exp(-scale)) * (2 / (1 - scalar_exp(-scale)))
        beyond = maximum((r - cutoff) * (1 / max(taper, 1e-12)) + 1, 0.0)
        envelope *= (1 + cospi(u)) * (1 + cospi(beyond)) * 0.25
        store(R, first, envelope)
        first, count = first + 1, count - 1
    else:
        x = 1 - u if form == CHEB_LINEAR else 1 - 2 * power(1 - u, scale)
    half, two_x = 0.5 * envelope, 2 * x
    before, T = half, half * x
    for row in range(first, first + count):
        store(R, row, half - T)
        before, T = T, two_x * T - before


@step
def _smooth_bessel(u: Any, envelope: Any, R: Any, first: int, count: int) -> None:
    two_x, g, d = 2 * cospi(u), zero(R), 1.0
    sine = envelope * sinpi(u) / (pi * u)
    following = two_x * sine
    for n in range(count):
        norm = (1 - 2 * (n % 2)) * sqrt(2) * pi / sqrt((n + 1) ** 2 + (n + 2) ** 2)
        ratio = n**2 * (n + 2) ** 2 / (4 * (n + 1) ** 4 + 1) / d
        d = 1 - ratio
        g = (norm * (n + 2) * sine + norm * (n + 1) * following + sqrt(ratio) * g) * (1 / sqrt(d))
        store(R, first + n, g)
        sine, following = following, two_x * following - sine


@step
def _hyperspherical(parameters: np.ndarray, r: Any, inside: Any, R: Any, first: int, count: int) -> None:
    _, cutoff, rfac0, rmin0, switch, weight, size = parameters
    x = (r - rmin0) * (1 / (cutoff - rmin0))
    cosine, sine = cospi(rfac0 * x), sinpi(rfac0 * x)
    sign = 1 - 2 * positive(0 - sine)
    cosine, sine = sign * cosine, sign * sine
    diagonal = weight * inside * (1 + 0.5 * switch * (cospi(maximum(x, 0.0)) - 1))
    for l in range(int(size)):  # The Gegenbauer recurrence, with the norms folded into it.
        before, g, lower = zero(R), diagonal, 0.0
        for N in range(l, int(size)):
            store(R, first + N * (N + 1) // 2 + l, g)
            upper = sqrt((N - l + 1) * (N + l + 2) / (4 * (N + 1) * (N + 2)))
            before, g, lower = g, (cosine * g - lower * before) * (1 / upper), upper
        diagonal *= sine * sqrt((2 * l + 4) / (2 * l + 3))


@step
def mix(mixing: np.ndarray, R: Any) -> None:
    """Fill the first rows of R from the g_k behind them. Five rows at a time fill the registers of AVX2."""
    rows, count = mixing.shape
    for start in range(0, rows, 5):
        a, b, c, d, e = (
            start,
            min(start + 1, rows - 1),
            min(start + 2, rows - 1),
            min(start + 3, rows - 1),
            min(start + 4, rows - 1),
        )
        A = B = C = D = E = zero(R)
        for k in range(count):
            g = load(R, rows + k)
            A, B, C = (
                A + splat(mixing, a * count + k) * g,
                B + splat(mixing, b * count + k) * g,
                C + splat(mixing, c * count + k) * g,
            )
            D, E = D + splat(mixing, d * count + k) * g, E + splat(mixing, e * count + k) * g
        store(R, a, A)
        store(R, b, B)
        store(R, c, C)
        store(R, d, D)
        store(R, e, E)


@dataclass
class RadialOperation(Operation):
    """The operation from distances (1, edges), in Å, to radial functions (rows, edges)."""

    twin: Callable[..., Tensor]
    forms: RadialForms
    rows: int
    kinds: np.ndarray | int  # of the edges, as for `tiled`
    adjoint_takes_duals = False

    def forward(self, r: Any) -> np.ndarray:
        out = np.empty((self.rows, value(r).shape[1]), value(r).dtype)
        with Workspace(r, 1, sum(self.forms.mixing.shape[1:])) as work:
            _forward(out, r, self.forms, tiled(self.kinds, out.dtype), *work)
        return out

    def adjoint(self, wanted: Sequence[bool], seed: np.ndarray, r: Any) -> list[np.ndarray]:
        return [np.einsum("re,re->e", seed, self.forward(Dual(r, np.ones_like(r))))[None]]


@kernel
def _forward(out: np.ndarray, distances: Any, forms: RadialForms, tiles: Tiles, r: Any, R: Any) -> None:
    for tile in range(len(tiles.kind)):
        edges, mixing = tiles.items[tile], forms.mixing[tiles.kind[tile]]
        gather(r, distances, edges, 1.0)
        primitives(forms.parameters[tiles.kind[tile]], load(r, 0), R, *mixing.shape)
        mix(mixing, result(R))
        scatter(out, result(R), edges)
