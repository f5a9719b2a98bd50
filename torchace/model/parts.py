"""The parts of a model that come in kinds, each described by plain data: a dict of its `kind` and its arguments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..basis.selection import Factor
from ..nn import BesselBasis, ChebyshevBasis, HypersphericalBasis
from ..nn.core import DensityCore, ZBLCore
from ..nn.embedding import FinnisSinclair, NetworkEmbedding, Quadratic
from ..nn.radial_forms import MTPBasis, PACEBasis
from .config import ModelConfig

Part = dict[str, Any]

KINDS: dict[str, Any] = {
    "chebyshev": ChebyshevBasis,
    "bessel": BesselBasis,
    "hyperspherical": HypersphericalBasis,
    "pace": PACEBasis,
    "mtp": MTPBasis,
    "finnis_sinclair": FinnisSinclair,
    "quadratic": Quadratic,
    "network": NetworkEmbedding,
    "zbl": ZBLCore,
    "density": DensityCore,
}
"""The module of each kind. Saved models hold these names."""

DEFAULT_R0 = 2.5
"""A model that is built without data to choose its r0 from gets this one, in Å."""

ROOT_WEIGHT = 0.1
"""The square-root embedding is rounded off where its value is below about this many eV."""

CORE_WIDTH = 0.3
"""The core's switch is this share of the smallest core radius wide.

One width for all pairs keeps the energy continuous.
"""


def build_part(part: Part | None) -> Any:
    """Return the module that a part describes, or None for None."""
    if part is None:
        return None
    arguments = {name: value for name, value in part.items() if name != "kind"}
    return KINDS[part["kind"]](**arguments)


def radial_part(config: ModelConfig, factors: Sequence[Factor]) -> Part:
    """Return the radial functions that a config asks for, as many as the factors need."""
    part = {"kind": config.radial, "size": max(factor.n for factor in factors), "cutoff": _cutoffs(config)}
    if config.radial == "chebyshev":
        r0 = config.pair_matrix("r0", config.r0, None) if isinstance(config.r0, dict) else config.r0
        return part | {"r0": DEFAULT_R0 if r0 is None else r0}
    if config.radial == "hyperspherical":
        return part | {"size": max(factor.n + factor.l for factor in factors)}
    if config.radial != "bessel":
        raise ValueError(f"radial is {config.radial!r}; choose chebyshev, bessel or hyperspherical")
    return part


def embedding_part(config: ModelConfig) -> Part | None:
    """Return the embedding that a config asks for, or None for a linear one."""
    elements = len(config.elements or ())
    if config.embedding == "network":
        return {"kind": "network", "elements": elements, "densities": config.densities}
    if config.embedding == "sqrt":
        roots = config.densities - 1
        weights = [[1.0] + [ROOT_WEIGHT] * roots] * elements
        exponents = [[1.0] + [0.5] * roots] * elements
        return {"kind": "finnis_sinclair", "weights": weights, "exponents": exponents, "shifted": [True] * elements}
    if config.embedding != "linear":
        raise ValueError(f"embedding is {config.embedding!r}; choose linear, sqrt or network")
    return None


def core_part(config: ModelConfig) -> Part | None:
    """Return the core that a config asks for, or None."""
    if config.core in (None, "none"):
        return None
    if config.core != "zbl":
        raise ValueError(f"core is {config.core!r}; choose zbl or none")
    inner = np.array(config.pair_matrix("core_radii", config.core_radii, None))
    cutoff = np.array(_cutoffs(config))
    if not ((inner > 0) & (inner < cutoff)).all():
        raise ValueError(f"core_radii are {config.core_radii}; each must lie between zero and the cutoff")
    pairs = {"inner": inner, "inner_width": CORE_WIDTH * inner.min(), "strength": 1.0, "cutoff": cutoff, "taper": 0.5}
    return {"kind": "zbl"} | {name: np.broadcast_to(value, inner.shape).tolist() for name, value in pairs.items()}


def _cutoffs(config: ModelConfig) -> list[list[float]]:
    return config.pair_matrix("pair_cutoffs", config.pair_cutoffs, config.cutoff)
