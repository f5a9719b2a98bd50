"""The energies of lone atoms, which a model is to give exactly.

A config's `reference_energies` are those of the whole model. Beside added terms, the expansion's constants are those
less the terms' own energies of lone atoms, which the model's metadata records.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from torchace import ACE, ModelConfig
from torchace.graph import total_charge
from torchace.model.last_layer import LastLayer
from torchace.model.outputs import expanded_properties
from torchace.neighbours import is_lone_atom, lattice_vectors
from torchace.terms.head import set_reference_energies

from ..data.dataset import Dataset, Example
from ..objective.errors import compare
from ..solvers.descent.layer_scales import scale_binding

SAME_THEORY = 1.0
"""If new energies lie further than this from a model's on average, in eV/atom, they have another zero."""

BINDING_RANGE = (-15.0, 2.0)
"""Energies relative to those of the lone atoms are plausible within this range, in eV/atom."""

DISAGREEMENT = 0.01
"""A lone atom's label that differs from the model's energy by more than this, in eV, is warned of."""

COMPARED_ATOMS = 1000
"""The zero of new energies is compared with a model's on frames with about this many atoms in all."""

TERMS_KEY = "terms' energies of lone atoms"
"""A model's metadata has under this key, by element, what its added terms give to a reference energy, in eV."""

LoneEnergy = Callable[[str], float]
"""A function from an element's symbol to the added terms' energy of its lone atom, in eV."""


def _lone_atoms(data: Dataset, cutoff: float) -> list[Example]:
    """Return the neutral lone atoms that have an energy, with the most isolated last."""
    found = [
        example
        for example in data.examples
        if np.isfinite(example.labels.get("energy", np.nan)).all()
        and is_lone_atom(example.frame.atoms, cutoff)
        and not total_charge(example.frame.atoms)
    ]
    return sorted(found, key=lambda e: np.linalg.norm(lattice_vectors(e.frame.atoms), axis=1).min(initial=np.inf))


def _has_own_state(config: ModelConfig) -> bool:
    """Return whether a lone atom's energy depends on an input, so that one frame of it is no reference."""
    return bool(config.input_configs().keys() - {"total_charge"})


def _chosen_references(
    config: ModelConfig, stated: dict[str, float] | None, data: Dataset, of_terms: LoneEnergy
) -> dict[str, float]:
    """Return the stated energies of the model's elements, and for the others those of the data's lone atoms."""
    found = {}
    if stated != {} and not _has_own_state(config):
        lone = {e.frame.atoms.symbols[0]: e.labels["energy"].item() for e in _lone_atoms(data, config.cutoff or 0.0)}
        found = {symbol: remainder + of_terms(symbol) for symbol, remainder in lone.items()}
    found |= stated or {}
    return {symbol: found[symbol] for symbol in config.elements or () if symbol in found}


def with_references(config: ModelConfig, data: Dataset, of_terms: LoneEnergy) -> ModelConfig:
    """Return the config of a new model with its reference energies set. A model without an energy has none."""
    expanded = expanded_properties([target.property for target in data.targets], config)
    has_energy = any(target.name == "energy" for target in expanded)
    references = _chosen_references(config, config.reference_energies, data, of_terms) if has_energy else {}
    return replace(config, reference_energies=references)


def start_references(model: ACE, of_terms: LoneEnergy) -> None:
    """Make a new model give its reference energies together with the terms, and leave them out of the fit."""
    _leave_to_terms(model, of_terms, {})
    _hold_references(model, model.reference_energies)


def _leave_to_terms(model: ACE, of_terms: LoneEnergy, taken: dict[str, float]) -> None:
    """Take the terms' energies of lone atoms from the expansion's constants, in place of those `taken` before."""
    constants = model.reference_energies
    shares = {symbol: share for symbol in constants if (share := of_terms(symbol))}
    changes = {symbol: taken.get(symbol, 0.0) - shares.get(symbol, 0.0) for symbol in constants}
    if moved := {symbol: constants[symbol] + change for symbol, change in changes.items() if change}:
        set_reference_energies(model.heads["energy"], model.layers, moved)
    model.metadata.pop(TERMS_KEY, None)
    model.metadata |= {TERMS_KEY: shares} if shares else {}


def lone_atom_energies(model: ACE) -> dict[str, float]:
    """Return the whole model's energies of lone atoms in eV, for the elements of its `reference_energies`."""
    shares = model.metadata.get(TERMS_KEY, {})
    return {symbol: constant + shares.get(symbol, 0.0) for symbol, constant in model.reference_energies.items()}


def _hold_references(model: ACE, symbols: Collection[str]) -> None:
    """Leave these elements' constants out of the fit."""
    if "energy" in model.heads:
        energy = LastLayer(model, "energy")
        columns = energy.columns()
        energy.hold((columns.function == 0) & np.isin(columns.centre, [model.elements.index(x) for x in symbols]))


def renew_references(model: ACE, stated: dict[str, float] | None, data: Dataset, of_terms: LoneEnergy) -> None:
    """Set the reference energies of a model that is to be fine-tuned.

    New ones, `stated` or in the data, replace the model's own. Its own hold only if the new data have their zero.
    """
    if "energy" not in model.heads:
        return
    own = model.config.reference_energies or {}
    changed = {symbol: energy for symbol, energy in (stated or {}).items() if own.get(symbol) != energy}
    new = _chosen_references(model.config, changed or None, data, of_terms) if stated != {} else {}
    kept = own.keys() - new.keys()
    if kept and any(target.property.name == "energy" for target in data.targets):
        energies = compare(model, data.sample(COMPARED_ATOMS)).get("energy")
        if energies and abs(np.nanmean(energies.predictions - energies.labels)) > SAME_THEORY:
            kept = set()
    set_reference_energies(model.heads["energy"], model.layers, new)
    if new:
        model.config = replace(model.config, reference_energies=own | new)
    taken = model.metadata.get(TERMS_KEY, {})
    _leave_to_terms(model, of_terms, {symbol: share for symbol, share in taken.items() if symbol not in new})
    if not own:
        scale_binding(model, data)
    _hold_references(model, kept | new.keys())


def reference_notes(model: ACE, data: Dataset) -> list[str]:
    """Return warnings of reference energies that do not fit the training set, given with its whole labels."""
    if "energy" not in model.heads or all(target.property.name != "energy" for target in data.targets):
        return []
    active = LastLayer(model, "energy").free_constants
    held = {symbol: x for symbol, x in lone_atom_energies(model).items() if not active[model.elements.index(symbol)]}
    lone, notes = _lone_atoms(data, model.expansion_cutoff), []
    if lone and _has_own_state(model.config):
        notes.append("the energy depends on inputs, so lone atoms are fitted like other frames, and not exactly")
    if freed := [symbol for symbol in model.reference_energies if symbol not in held]:
        notes.append(
            f"the new energies have another zero, so those of lone {', '.join(freed)} are no longer exact; add frames "
            "of lone atoms, or give model.reference_energies"
        )
    for example in lone:
        symbol, energy = example.frame.atoms.symbols[0], example.labels["energy"].item()
        if abs(held.get(symbol, energy) - energy) > DISAGREEMENT:
            notes.append(
                f"{example.frame.origin}: a lone {symbol} has {energy:.3f} eV, but the model's has {held[symbol]:.3f}"
            )
            break

    binding = [
        (example.labels["energy"].item() - sum(held[symbol] for symbol in example.frame.atoms.symbols)) / size
        for example, size in zip(data.examples, data.sizes(), strict=True)
        if np.isfinite(example.labels["energy"]).all() and example.frame.atoms.symbols.species() <= held.keys()
    ]
    if binding and not BINDING_RANGE[0] < (typical := float(np.median(binding))) < BINDING_RANGE[1]:
        notes.append(
            f"the frames lie {typical:+.3g} eV/atom from the lone atoms; are model.reference_energies in eV, and from "
            "the same method?"
        )
    return notes
