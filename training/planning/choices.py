"""Choosing from the training data what the config leaves open. docs/training.md gives the rules in words."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from torchace import ModelConfig, Property
from torchace.io.frames import Frame, keys_found
from torchace.model.build import basis_sizes
from torchace.model.long_range import kind_of
from torchace.model.outputs import expanded_properties
from torchace.neighbours import is_lone_atom
from torchace.properties import BUILT_IN
from torchace.runtime.domain import is_condensed

from ..config import BasisConfig, TrainConfig
from ..data.dataset import Dataset
from ..data.geometry import radius_holding, shortest_distances
from ..solvers.degrees import degrees_within, usual_order
from .references import chosen_references

GEOMETRY_ATOMS = 20_000
"""Neighbours are counted in frames with about this many atoms in all."""

MOLECULAR_CUTOFF = 5.0
CUTOFF_RANGE = (4.5, 6.0)
NEIGHBOURS = {True: 55, False: 110}
"""Within the cutoff of a periodic system, with and without derivatives among the targets, which cost per neighbour."""

CORE_FRACTION = 0.8

SIZE_RANGE = (1000, 6000)
LEAST_DEGREES = (7, 6.5, 5.5)
"""A complete basis below these limits is no use."""

WEIGHTS_PER_LABEL = 3
FACTORISATION_FLOPS = 3e12
"""What the QR factorisation of one property may cost: a few minutes of one core."""


def choose_kind(config: TrainConfig, frames: Sequence[Frame]) -> ModelConfig:
    """The model's config with its preset filled in. If nothing says otherwise, many elements get channels."""
    model = config.model.with_preset()
    stated = model.max_degree or model.property_degrees or config.basis != BasisConfig() or model.embedding != "linear"
    if stated or model.channels is not None or config.solver in ("direct", "lbfgs"):
        return model
    too_large = has_many_elements({symbol for frame in frames for symbol in frame.atoms.symbols.species()})
    return replace(model, preset="medium").with_preset() if too_large or config.solver == "soap" else model


def has_many_elements(elements: Collection[str]) -> bool:
    """So many that even the least useful complete basis would be too large."""
    least = ModelConfig(tuple(elements), max_degree=LEAST_DEGREES)
    return basis_sizes(least, BUILT_IN["energy"])[0][1] > SIZE_RANGE[1]


def choose_model(config: TrainConfig, data: Dataset) -> ModelConfig:
    """The model's config with every option set."""
    model = config.model
    frames = [example.frame for example in data.sample(GEOMETRY_ATOMS).examples]
    present = tuple(sorted(data.elements(), key=atomic_numbers.__getitem__))
    groups = [set(group.split("-")) for group in model.element_groups]
    grouped = {symbol for group in groups if group & set(present) for symbol in group} & atomic_numbers.keys()
    if absent := set(model.elements or ()) - set(present) - grouped:
        raise ValueError(f"model.elements has {', '.join(sorted(absent))}, which the training data lack")
    present = tuple(sorted({*present, *grouped}, key=atomic_numbers.__getitem__))
    model = replace(model, elements=model.elements or present)

    if model.cutoff is None:
        periodic = [frame for frame in frames if frame.atoms.pbc.any()][:50]
        count = NEIGHBOURS[bool(model.channels) or any(target.property.derivative for target in data.targets)]
        radius = radius_holding(periodic, count, CUTOFF_RANGE[1]) if periodic else MOLECULAR_CUTOFF
        model = replace(model, cutoff=round(max(radius, CUTOFF_RANGE[0]), 1))
    shortest = shortest_distances(example.frame for example in data.examples)
    if model.cutoff is not None and model.cutoff <= (closest := min(shortest.values(), default=0)):
        raise ValueError(f"no atom has a neighbour within {model.cutoff:g} Å; the closest is at {closest:.2f} Å")
    has_basis = not model.channels or model.max_degree or model.property_degrees or config.basis != BasisConfig()
    if (has_basis or kind_of(model)) and model.radial == "chebyshev" and not isinstance(model.r0, float | int):
        stated = model.r0 or {}
        pairs = [(a, b) for a, b in combinations_with_replacement(present, 2) if f"{b}-{a}" not in stated]
        model = replace(model, r0={f"{a}-{b}": _r0(a, b, shortest) for a, b in pairs} | stated)

    expanded = expanded_properties([target.property for target in data.targets], config.model)
    names = [target.name for target in expanded]
    possible = {*names, *keys_found(frames), *BUILT_IN} - {name for name, p in BUILT_IN.items() if p.derivative}
    if unknown := model.property_degrees.keys() - possible:
        raise ValueError(f"model.property_degrees has {sorted(unknown)}, but the expansions are {names}")
    if unknown := set(model.linear_properties or ()) - set(names):
        raise ValueError(f"model.linear_properties has {sorted(unknown)}, but the expansions are {names}")
    model = _with_charge_rules(model, expanded, data)
    references = chosen_references(model, model.reference_energies, data) if "energy" in names else {}
    model = replace(model, reference_energies=references)
    if model.core is None:
        model = replace(model, core="zbl" if "energy" in names else "none")
    if model.core == "zbl":
        model = replace(model, core_radii=_core_radii(model, shortest))

    fitted = {target.property.source for target in data.targets}
    if config.basis != BasisConfig() and (model.max_degree or fitted <= model.property_degrees.keys()):
        raise ValueError("basis.size and basis.order choose the degree limits, but the model's config states them all")
    if model.max_degree is None and (not model.channels or config.basis != BasisConfig()):
        order = config.basis.order or usual_order(data, len(present))
        degrees = {
            target.name: degrees_within(model, target, order, config.basis.size or _size(target, data))
            for target in expanded
            if target.name in fitted and target.name not in model.property_degrees
        }
        model = replace(model, property_degrees=degrees | model.property_degrees)
    return model


def _with_charge_rules(model: ModelConfig, expanded: Sequence[Property], data: Dataset) -> ModelConfig:
    """In a crystal or a liquid, latent charges would cost time and add little to the atoms' own dipoles.

    A config with `max_degree` describes its basis whole, and gets the model that `ACE` would build from it.
    """
    if model.charge_flow is None and any(target.charge_rule for target in expanded):
        model = replace(model, charge_flow="bonds")
    if model.latent_charges is None and any(target.charge_rule == "moment" for target in expanded):
        cutoff = model.cutoff or 0.0
        structures = (example.frame.atoms for example in data.examples)
        bonded = (atoms for atoms in structures if not is_lone_atom(atoms, cutoff))
        needless = model.max_degree is None and all(a.pbc.all() and is_condensed(a, cutoff) for a in bonded)
        model = replace(model, latent_charges=not needless)
    return model


def _r0(a: str, b: str, shortest: dict[str, float]) -> float:
    """Twice a distance between the pair's own shortest and the shortest of all, as their geometric mean."""
    own = shortest.get(f"{a}-{b}", covalent_radii[atomic_numbers[a]] + covalent_radii[atomic_numbers[b]])
    return round(2 * float(np.sqrt(own * min(shortest.values(), default=own))), 2)


def _core_radii(model: ModelConfig, shortest: dict[str, float]) -> dict[str, float]:
    """Well inside every distance of the training data, so that the core takes no part in the fit."""
    elements = sorted(model.elements or (), key=atomic_numbers.__getitem__)
    radii = {}
    for a, b in combinations_with_replacement(elements, 2):
        bond = covalent_radii[atomic_numbers[a]] + covalent_radii[atomic_numbers[b]]
        cutoff = model.pair_cutoffs.get(f"{a}-{b}", model.pair_cutoffs.get(f"{b}-{a}", model.cutoff)) or np.inf
        closest = shortest.get(f"{a}-{b}", np.inf)
        # The shortest distance of a rare pair says little, so no core reaches much beyond the length of a bond.
        chosen = round(
            float(min(CORE_FRACTION * min(closest, cutoff), bond + 0.5 if closest < np.inf else 0.7 * bond)), 2
        )
        radii[f"{a}-{b}"] = model.core_radii.get(f"{a}-{b}", model.core_radii.get(f"{b}-{a}", chosen))
        if radii[f"{a}-{b}"] > closest:
            raise ValueError(
                f"model.core_radii of {a}-{b} is beyond the shortest distance in the training data, {closest:.3f} Å"
            )
    model.pair_matrix("core_radii", model.core_radii, 0.0)
    return radii


def _size(target: Property, data: Dataset) -> int:
    rows = data.count_rows(target.name) * len(target.symmetries) ** -0.5
    return int(np.clip(min(WEIGHTS_PER_LABEL * rows, np.sqrt(FACTORISATION_FLOPS / (2 * rows))), *SIZE_RANGE))
