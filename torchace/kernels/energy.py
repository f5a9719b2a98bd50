"""From densities to an atom's energy: the embeddings of `nn.embedding` and the cores of `nn.core`, with derivatives."""

from typing import Any, NamedTuple

import numpy as np

from .backend import step
from .bonds import ROWS, Shells
from .duals import Dual, add, clear
from .elementary import cospi, exp, maximum, minimum, power, smooth_step, where
from .lanes import load, positive, store, zero

LINEAR, FINNIS_SINCLAIR, QUADRATIC, NETWORK = range(4)
NO_CORE, ZBL, DENSITY = range(3)

SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))
"""Ziegler, Biersack and Littmark's universal function, Σ c exp(-d r/a), with a = 0.4685 Å/(Z_i^0.23 + Z_j^0.23)."""


class Form(NamedTuple):
    """An embedding or a core, for one central element. Each module's `form` gives the layout of its parameters."""

    kind: int
    parameters: np.ndarray  # two axes, of which a core's first is the neighbour's element


@step
def embed(form: Form, densities: np.ndarray, slopes: np.ndarray) -> Any:
    """Return the embedding F(ρ) of the densities, and put dF/dρ into `slopes`."""
    one, table, F = zero(densities) + 1, form.parameters, load(densities, 0)
    clear(slopes, 1, len(densities))
    store(slopes, 0, one)
    if form.kind == FINNIS_SINCLAIR:
        F = zero(densities)
        for p in range(len(table)):
            term = table[p, 0] * _signed_power(Dual(load(densities, p), one), table[p, 1], table[p, 2])
            F += term.value
            store(slopes, p, term.slope)
    elif form.kind == QUADRATIC:
        for p in range(1, len(densities)):
            for q in range(1, len(densities)):
                add(slopes, p, (table[p - 1, q - 1] + table[q - 1, p - 1]) / 2 * load(densities, q))
            F += 0.5 * load(densities, p) * load(slopes, p)
    elif form.kind == NETWORK:
        for unit in table:
            bias, outer, hidden = unit[0], unit[-1], zero(densities)
            for p in range(1, len(densities)):
                hidden += unit[p] * load(densities, p)
            term = outer * (_silu(Dual(hidden + bias, one)) - _silu(Dual(bias * one, one)).value)
            F += term.value
            for p in range(1, len(densities)):
                add(slopes, p, unit[p] * term.slope)
    return F


@step
def _signed_power(density: Any, m: float, shifted: float) -> Any:
    """Return sign(ρ) |ρ|^m, smoothed near zero as in `nn.embedding`."""
    if m == 1:
        return density
    sign = 1 - 2 * positive(0 - density)
    size, v = sign * density, 1 / m
    if shifted:
        decay = exp(0 - size)
        return sign * (power(size + v ** (v / (1 - v)) * decay, m) - v ** (1 / (1 - v)) * decay)
    scaled = minimum(1e6 * size, 10.0)
    blend = exp(0 - scaled * scaled * scaled)
    return sign * ((1 - blend) * power(size, m) + 1e6 ** (1 - m) * blend * size)


@step
def _silu(x: Any) -> Any:
    return x / (1 + exp(0 - maximum(x, -40.0)))


@step
def repel(core: Form, shells: Shells, energy: Any) -> Any:
    """Return the energy with the core, and its derivative by the energy without. Give each bond the core's dE/dr."""
    table, bonds, one = core.parameters, shells.bonds, zero(shells.bonds) + 1
    touching = core.kind == DENSITY
    for element in range(len(table)):
        touching |= shells.shortest[element] < table[element, 1] ** 2
    if not touching:
        return energy, one

    pairs = zero(bonds)
    for element in range(len(table)):
        for row in range(shells.starts[element] * ROWS, shells.starts[element + 1] * ROWS, ROWS):
            r = Dual(load(bonds, row), one)
            pair = _screened_pair(table[element], r) if core.kind == ZBL else _gaussian_pair(table[element], r)
            pairs += pair.value
            store(bonds, row + 4, pair.slope)
    if core.kind == ZBL:
        return _switch(table, shells, energy, pairs)
    kept = smooth_step(Dual(pairs, one), table[0, 6], table[0, 7])
    for row in range(0, shells.starts[-1] * ROWS, ROWS):
        store(bonds, row + 4, load(bonds, row + 4) * (1 + kept.slope * energy))
    return kept.value * energy + pairs, kept.value


@step
def _gaussian_pair(parameters: np.ndarray, r: Any) -> Any:
    cutoff, inner, width, strength, decay, fade, _, _ = parameters
    pair = strength / 2 * exp(-decay * r * r) / r * (1 + cospi(r * (1 / cutoff))) * positive(cutoff - r)
    return pair * smooth_step(r, inner, width) if fade else pair


@step
def _screened_pair(parameters: np.ndarray, r: Any) -> Any:
    cutoff, _, _, strength, taper, rate, constant, cubic, quartic = parameters
    t = maximum((r - cutoff) * (1 / max(taper, 1e-12)) + 1, 0.0)
    V = constant + t * t * t * (cubic + quartic * t)
    for c, d in SCREENING:
        V += c * exp(-d * rate * r) / r
    return strength / 2 * V * smooth_step(r, cutoff, taper)


@step
def _switch(table: np.ndarray, shells: Shells, energy: Any, pairs: Any) -> Any:
    """Switch from the energy to the pair sum, by the clearance of the closest neighbour, and return as `repel` does.

    Neighbours that are equally close share the derivative.
    """
    bonds, one = shells.bonds, zero(shells.bonds) + 1
    closest, width, ties = 1e3 * one, zero(bonds), zero(bonds)
    for element in range(len(table)):
        for row in range(shells.starts[element] * ROWS, shells.starts[element + 1] * ROWS, ROWS):
            clearance = load(bonds, row) - (table[element, 1] - table[element, 2])
            closer, level = positive(closest - clearance), 1 - positive(clearance - closest)
            closest, ties = where(closer, clearance, closest), where(closer, 0.0, ties) + level
            width = maximum(where(closer, 0.0, width), level * table[element, 2])
    repelled = smooth_step(Dual(closest, one), width, width)
    by_closest = repelled.slope * (pairs - energy) / maximum(ties, 1.0)
    for element in range(len(table)):
        for row in range(shells.starts[element] * ROWS, shells.starts[element + 1] * ROWS, ROWS):
            level = 1 - positive(load(bonds, row) - (table[element, 1] - table[element, 2]) - closest)
            store(bonds, row + 4, repelled.value * load(bonds, row + 4) + level * by_closest)
    return energy + repelled.value * (pairs - energy), 1 - repelled.value
