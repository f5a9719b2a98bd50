"""The model that fine-tuning starts from: which options may come with it, and the elements that it gains."""

from dataclasses import replace
from pathlib import Path

import torch

from torchace import ACE, ModelConfig
from torchace.io.console import Console
from torchace.io.frames import Frame
from torchace.io.model_file import load_expansion
from torchace.io.potentials import READERS
from torchace.model.growth import most_alike, with_elements
from torchace.options.stated import stated
from torchace.options.values import plain

from ..config import TrainConfig
from ..fit.kept import hold_old_weights
from .open_options import states_a_basis_size

MODEL_OBJECT = "the model that was given in Python"
"""A config has this in place of the path of `initial`, if that was no file."""

BY_ELEMENT = ("r0", "pair_cutoffs", "core_radii", "inputs", "element_groups", "charge_degree")
"""If a run added elements, its config.yaml has more entries in these options than the model that it started from."""


def initial_model(config: TrainConfig, given: ACE | None = None) -> ACE | None:
    """Return the expansion to fine-tune, or None. Options that would change its basis are refused.

    Args:
        config: The options of the run.
        given: The expansion, if the user has given a model and not its path.
    """
    if config.initial is None:
        return None
    model = given or _loaded(Path(config.initial))
    names = stated(config.model) - {"reference_energies"}  # They may be given anew.
    if set(config.model.elements or ()) > set(model.elements):
        names -= {"elements", *BY_ELEMENT}
    if _adds_fixed_charges(config.model, model):
        names -= {"fixed_charges"}
    own, wanted = plain(model.config), plain(config.model)
    others = [f"model.{name} is {own[name]}" for name in sorted(names) if wanted[name] != own[name]]
    if others or states_a_basis_size(config):
        raise ValueError(
            f"fine-tuning keeps the basis of {config.initial}, so leave out the options model and basis"
            + (f"; its {', '.join(others)}" if others else "")
        )
    return model


def _loaded(path: Path) -> ACE:
    if path.name == MODEL_OBJECT:
        raise ValueError("this run started from a model that was given in Python; give it again as initial")
    if path.suffix in READERS:
        raise ValueError(f"turn {path} into a model first, with `torchace convert`")
    return load_expansion(path)


def _adds_fixed_charges(config: ModelConfig, model: ACE) -> bool:
    """Return whether the config's fixed charges change none of those that the model's elements have."""
    own = model.config.fixed_charges or {}
    return all(own.get(symbol) == q for symbol, q in (config.fixed_charges or {}).items() if symbol in model.elements)


def with_new_elements(model: ACE, config: TrainConfig, frames: list[Frame], console: Console) -> tuple[ACE, int]:
    """Return the model with the elements that it lacks, and the number of old elements whose predictions are kept.

    Each new element starts as a copy of the one that it resembles most, but has its own fixed charge if one is stated.
    """
    found = {symbol for frame in frames for symbol in frame.atoms.symbols.species()}
    templates = {new: most_alike(new, model.elements) for new in sorted(found - set(model.elements))}
    console.facts({f"new element {new}": f"starts as a copy of {old}" for new, old in templates.items()})
    grown = with_elements(model, templates) if templates else model
    charges = config.model.fixed_charges or {}
    _fix_charges(grown, {symbol: q for symbol, q in charges.items() if symbol not in model.elements})
    grown.omitted_terms = model.omitted_terms
    # Without frames of the old elements alone, their weights could trade off freely against the new ones.
    if not all(templates.keys() & frame.atoms.symbols.species() for frame in frames):
        return grown, 0
    if grown.layers is not None:
        console.facts({"old elements": "their predictions change too, as all share the layers; mix in old frames"})
        return grown, 0
    console.facts({"old elements": "their predictions are kept, since every frame has a new element"})
    hold_old_weights(grown, len(model.elements))
    return grown, len(model.elements)


@torch.no_grad()
def _fix_charges(model: ACE, charges: dict[str, float]) -> None:
    """Give some elements these charges in e, which a fit then holds."""
    for symbol, charge in charges.items():
        model.config = replace(model.config, fixed_charges=(model.config.fixed_charges or {}) | {symbol: charge})
        model.get_buffer("electrostatics.fixed")[model.elements.index(symbol)] = charge
