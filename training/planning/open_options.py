"""What a config leaves open, and how the choices of planning fill that in without touching what it states."""

from dataclasses import replace

from torchace.model.config import LAYER_LIMITS
from torchace.options.values import configured, stated_options

from ..config import BasisConfig, TrainConfig
from ..data.targets import by_canonical_name
from .networks import Options


def names_a_model(config: TrainConfig) -> bool:
    """Return whether the config says which model to fit, so that none is searched for."""
    model = config.model
    naming = [model.max_degree, model.preset, model.layer_cutoff, model.layer_r0, config.solver, config.initial]
    naming += [getattr(model, option) for option in LAYER_LIMITS]
    has_degrees = bool(model.property_degrees) or config.basis != BasisConfig()
    return has_degrees or model.embedding != "linear" or any(option is not None for option in naming)


def with_choices(config: TrainConfig, choices: Options) -> TrainConfig:
    """Return the config with those of the choices that it does not state itself, and with nothing left to search."""
    own = stated_options(replace(config, properties=by_canonical_name(config.properties)))
    if config.model.max_degree or config.model.property_degrees:  # They are what a size would have chosen.
        choices = {group: options for group, options in choices.items() if group != "basis"}
    free = {
        group: {name: value for name, value in options.items() if name not in own[group]}
        for group, options in choices.items()
        if group != "properties"
    }
    free["properties"] = {
        name: options
        for name, options in choices.get("properties", {}).items()
        if "weight" not in own.get("properties", {}).get(name, ())
    }
    return replace(configured(config, free), minutes=None, prefer="accuracy")


def merged(options: Options, changes: Options) -> Options:
    """Return the options with these changes, group by group."""
    return options | {group: options.get(group, {}) | own for group, own in changes.items()}
