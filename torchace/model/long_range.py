"""What the options of electrostatics add to a model: the expansions that it needs, and the module of its charges."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..coulomb.charges import SITES, Electrostatics, Kind
from ..properties import BUILT_IN, Property
from .config import ModelConfig

WIDTHS_IN_CUTOFF = 7
"""By default the cutoff is this many widths of the charges, beyond which they interact as points to 1e-6."""


def kind_of(config: ModelConfig) -> Kind | None:
    """Return the kind of charges that a config asks for, or None."""
    return None if config.electrostatics == "none" else config.electrostatics


def site_names(config: ModelConfig) -> tuple[str, ...]:
    """Return the names of the expansions that the charges are made of. They are no properties of the model."""
    return SITES.get(str(config.electrostatics), ())


def further_expansions(config: ModelConfig) -> list[Property]:
    """Return what the charges of a config are made of, and the properties that any model with them can give."""
    if not (kind := kind_of(config)):
        return []
    names = ["charges", "dipole", "polarizability"] if kind == "equilibrated" else ["charges", "dipole"]
    return [*(BUILT_IN[name] for name in names), *(Property(name, per_atom=True) for name in SITES[kind])]


def by_products(config: ModelConfig, targets: Iterable[Property]) -> list[str]:
    """Return the names of the properties that are not among the `targets`, and so have only the charges' share."""
    sources = {target.source for target in targets}
    return [p.name for p in further_expansions(config) if p.name in BUILT_IN and p.name not in sources]


def with_only_constants_for(config: ModelConfig, names: Sequence[str]) -> ModelConfig:
    """Return the config from which a model is built whose named properties have neither a basis nor layers."""
    if not names:
        return config
    degrees = config.property_degrees | dict.fromkeys(names, (0.0,))
    return replace(config, property_degrees=degrees, linear_properties=(*(config.linear_properties or ()), *names))


def build_electrostatics(config: ModelConfig, cutoffs: np.ndarray) -> Electrostatics | None:
    """Return the module of a config's charges, or None. `cutoffs` is one length in Å, or one for each pair."""
    if not (kind := kind_of(config)):
        return None
    elements, fixed = config.elements or (), config.fixed_charges or {}
    table = torch.tensor(np.broadcast_to(cutoffs, (len(elements),) * 2), dtype=torch.float64)
    width = config.charge_width or float(table.max()) / WIDTHS_IN_CUTOFF
    return Electrostatics(kind, elements, table, config.formal_charges, fixed, width)
