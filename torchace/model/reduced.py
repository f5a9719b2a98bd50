"""A model or its config, less one part. Training fits some parts on their own, and times them on their own."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

from .ace import ACE
from .config import LAYER_LIMITS, ModelConfig


def without_layers(model: ACE) -> ACE:
    """Return a copy of a model, with its weights, that has all its other parts and terms, but no layers."""
    linear = deepcopy(model)
    linear.layers = None
    for head in linear.heads.values():
        del head.maps[:]
    linear.rebuild_terms()
    return linear


@contextmanager
def without_core(model: ACE) -> Iterator[ACE]:
    """Take the repulsive core out of a model's energy within the block, and yield that same model."""
    head = model.heads["energy"]
    core, head.core = head.core, None
    try:
        yield model
    finally:
        head.core = core


@contextmanager
def without_added_terms(model: ACE) -> Iterator[ACE]:
    """Take the added terms out of a model within the block, and yield that same model. The very same terms return."""
    terms = list(model.added_terms)
    del model.added_terms[:]
    model.rebuild_terms()
    try:
        yield model
    finally:
        model.added_terms.extend(terms)
        model.rebuild_terms()


def without_electrostatics(config: ModelConfig) -> ModelConfig:
    """Return the config of the same model with no charges of its own."""
    return replace(config, electrostatics=None, fixed_charges=None, charge_width=None, charge_degree=None)


def linear_config(config: ModelConfig) -> ModelConfig:
    """Return the config of the same model with no layers, embedding, core or reference energies."""
    layers: dict[str, Any] = dict.fromkeys([*LAYER_LIMITS, "preset", "layer_cutoff", "layer_r0", "linear_properties"])
    return replace(config, **layers, embedding="linear", densities=2, core="none", reference_energies=None)


def charges_alone(model: ACE) -> ACE:
    """Return an untrained model with the same kind of charges, whose atomic base holds only what those need.

    It has no added terms, since those have no part in the charges.
    """
    degrees: dict[str, tuple[float, ...]] = {target.name: (0.0,) for target in model.targets()}
    return ACE(replace(linear_config(model.config), property_degrees=degrees), model.targets())
