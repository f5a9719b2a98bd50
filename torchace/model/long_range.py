"""How electrostatics enters a model: the expansions that it needs, and its share in each property."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..coulomb.charges import SITES, Electrostatics
from ..coulomb.mesh import Mesh
from ..graph import Graph
from ..kernels.bonds import Geometry
from ..properties import BUILT_IN, Property
from ..terms.head import Head
from .config import ModelConfig

WIDTHS_IN_CUTOFF = 7
"""Beyond the cutoff, the charges then interact as points to 1e-6."""


def kind_of(config: ModelConfig) -> str | None:
    return None if config.electrostatics == "none" else config.electrostatics


def without_electrostatics(config: ModelConfig) -> ModelConfig:
    return replace(config, electrostatics=None, fixed_charges=None, charge_width=None, charge_degree=None)


def further_expansions(config: ModelConfig) -> list[Property]:
    """What the charges are made of, and the properties that any model with them can give."""
    if not (kind := kind_of(config)):
        return []
    names = ["charges", "dipole", "polarizability"] if kind == "equilibrated" else ["charges", "dipole"]
    return [*(BUILT_IN[name] for name in names), *(Property(name, per_atom=True) for name in SITES[kind])]


def by_products(config: ModelConfig, targets: Iterable[Property]) -> list[str]:
    """The properties that are not among the targets, and so have nothing but the charges' share."""
    sources = {target.source for target in targets}
    return [p.name for p in further_expansions(config) if p.name in BUILT_IN and p.name not in sources]


def with_bare(config: ModelConfig, names: Sequence[str]) -> ModelConfig:
    """These properties get neither a basis nor layers."""
    if not names:
        return config
    degrees = config.property_degrees | dict.fromkeys(names, (0.0,))
    return replace(config, property_degrees=degrees, linear_properties=(*(config.linear_properties or ()), *names))


def build_electrostatics(config: ModelConfig, cutoffs: np.ndarray) -> Electrostatics | None:
    if config.electrostatics is None or config.electrostatics == "none":
        return None
    elements, fixed = config.elements or (), config.fixed_charges or {}
    table = torch.tensor(np.broadcast_to(cutoffs, (len(elements),) * 2), dtype=torch.float64)
    width = config.charge_width or float(table.max()) / WIDTHS_IN_CUTOFF
    return Electrostatics(config.electrostatics, elements, table, config.formal_charges, fixed, width)


def share_of(target: Property, electrostatics: Electrostatics) -> str | None:
    """Which of the results of `Electrostatics` is part of a property that has an expansion."""
    if target.name == "energy":
        return "energies"
    if target.charge_rule == "moment":
        return "dipole"
    if target.charge_rule == "sum" and not target.rank:
        return "charges"
    if target == BUILT_IN["polarizability"] and electrostatics.kind == "equilibrated":
        return "polarizability"
    return None


class LongRange:
    """The charges' shares in some of a model's heads. It is false if they have none."""

    def __init__(
        self, electrostatics: Electrostatics | None, heads: Mapping[str, Head], sources: Iterable[str]
    ) -> None:
        self.electrostatics = electrostatics
        self.shares: dict[str, str] = {}
        self.sites: tuple[str, ...] = ()
        if electrostatics is not None:
            found = {name: share_of(heads[name].readout.target, electrostatics) for name in sources}
            self.shares = {name: share for name, share in found.items() if share}
            self.sites = electrostatics.sites if self.shares else ()

    def __bool__(self) -> bool:
        return bool(self.shares)

    def results(
        self,
        sites: Mapping[str, Tensor],
        graph: Graph,
        species: Tensor,
        once: bool,
        geometry: Geometry | None = None,
        coulomb: Tensor | Mesh | None = None,
    ) -> dict[str, Tensor]:
        """By the heads' names, and the atoms' `energies`. They may be differentiated `once`, or any number of times."""
        assert self.electrostatics is not None
        if coulomb is None and ("energy" in self.shares or self.electrostatics.kind == "equilibrated"):
            coulomb = self.electrostatics.coulomb(graph, once)
        found = self.electrostatics(sites, graph, species, set(self.shares.values()), coulomb, geometry)
        results = {name: found[share] for name, share in self.shares.items()}
        if "energy" in results:
            results |= {"energies": results["energy"], "energy": graph.sum(results["energy"])}
        return results
