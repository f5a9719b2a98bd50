"""A model in words."""

import math
from itertools import compress

from torchace import ACE
from torchace.model.last_layer import basis_sizes_of
from torchace.terms.records import TermRecord, record_of

from ..planning.references import lone_atom_energies


def describe_model(model: ACE) -> dict[str, str]:
    """Return the lines that describe a model's parts, by their titles. Its added terms need not be loaded."""
    return _ranges(model) | _parts(model) | _inputs(model) | _bases(model)


def _ranges(model: ACE) -> dict[str, str]:
    """Describe the elements, and how the radial functions and the layers see the neighbours."""
    config = model.config
    radial = model.tables.radial["kind"]
    facts = {
        "elements": ", ".join(model.elements),
        "cutoff": f"{config.cutoff:g} Å" + "".join(f", {pair} {r:g} Å" for pair, r in config.pair_cutoffs.items()),
        "radial": f"{model.atomic_base.radial.size} {radial} functions",
    }
    if radial == "chebyshev" and config.r0 is not None:
        facts["radial"] += ", r0 in Å: " + _by_pair(config.r0 if isinstance(config.r0, dict) else {"all": config.r0})
    if not model.has_basis:
        del facts["radial"]
    if model.layers is not None:
        weights = sum(weight.numel() for weight in model.layers.parameters())
        facts["layers"] = (
            f"{config.layers} of {config.channels} channels, within {model.layers.radial.cutoff:g} Å; order "
            f"{config.layer_order}, l up to {config.l_max}, {config.layer_radial} radial functions; {weights} weights"
        )
        if config.linear_properties:
            facts["layers"] += f"; not for {', '.join(config.linear_properties)}"
    return facts


def _parts(model: ACE) -> dict[str, str]:
    """Describe the charges, the added terms, the reference energies, the embedding and the core."""
    config, facts = model.config, {}
    if model.electrostatics is not None:
        facts["electrostatics"] = f"{model.electrostatics.kind} charges"
    if config.formal_charges:
        facts["formal charges"] = ", ".join(f"{symbol} {charge:+g}" for symbol, charge in config.formal_charges.items())
    if records := [*model.omitted_terms, *map(record_of, model.added_terms)]:
        facts["added terms"] = "; ".join(map(_describe_term, records))
    if lone := lone_atom_energies(model):
        facts["lone atoms"] = ", ".join(f"{symbol} {x:.10g} eV" for symbol, x in lone.items())
    if config.charge_flow == "fragments":
        facts["charges"] = "shifted evenly within connected fragments, so they jump where those part"
    if model.tables.embedding:
        densities = len(basis_sizes_of(model, "energy"))
        facts["embedding"] = f"{model.tables.embedding['kind'].replace('_', '-')}, of {densities} densities"
    if model.tables.core:
        facts["core"] = model.tables.core["kind"]
        if config.core_radii:
            facts["core"] += f", below in Å: {_by_pair(config.core_radii)}"
        if records:
            facts["core"] += "; it adds to any repulsion of the terms, unless model.core is none"
    return facts


def _inputs(model: ACE) -> dict[str, str]:
    config, facts = model.config, {}
    for used in model.atomic_base.inputs:
        name = used.tensor.name
        kind = (config.magnetism or "noncollinear") if name == "magmoms" else (used.tensor.indices or "scalar")
        where = f"on {', '.join(compress(model.elements, used.carriers))}" if used.tensor.per_atom else "per structure"
        facts[f"input {name}"] = f"{kind}, {where}; scale {used.scale:g}; powers up to {list(used.max_power)}"
        if used.length_power is not None:
            facts[f"input {name}"] += f"; changes of length to order {used.length_power}"
    return facts


def _bases(model: ACE) -> dict[str, str]:
    config, facts = model.config, {}
    for name, head in model.heads.items():
        counts = basis_sizes_of(model, name)
        if not head.has_basis:
            continue
        if config.radial == "converted":
            weights = sum(count for _, count in counts)
            facts[f"{name} basis"] = f"{weights} weights, from {model.metadata.get('converted from')}"
            continue
        limits = ", ".join(f"{limit:g}" for limit in config.degrees(name))
        sizes = ", ".join(f"{count} × {irrep}" for irrep, count in counts)
        facts[f"{name} basis"] = f"degree n + {config.l_weight:g} l up to [{limits}]; weights: {sizes}"
    return facts


def _describe_term(record: TermRecord) -> str:
    reach = "at any distance" if math.isinf(record["cutoff"]) else f"within {record['cutoff']:g} Å"
    return f"{record['name']}, {reach}"


def _by_pair(lengths: dict[str, float]) -> str:
    if len(lengths) > 15:
        return f"{min(lengths.values()):g} to {max(lengths.values()):g}, by pair"
    return ", ".join(f"{pair} {length:g}" for pair, length in lengths.items())
