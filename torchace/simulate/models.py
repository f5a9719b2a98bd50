"""The one place where the models that a command or its function is given become a calculator."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ..io.model_file import load_models
from ..terms.term import Term
from .calculator import ACECalculator, ModelSource

Models: TypeAlias = ModelSource | Sequence[ModelSource]
"""A model or its path, or a list of those."""


def listed(models: Models) -> list[Any]:
    """Return one model or several as a list, in which each path is a `Path`."""
    several = models if isinstance(models, list | tuple) else [models]
    return [Path(model) if isinstance(model, str | os.PathLike) else model for model in several]


def calculator_of(models: Models, terms: Sequence[Term | str] = ()) -> ACECalculator:
    """Return one calculator for all the models.

    Args:
        models: The models. One that is an object has its terms already.
        terms: Terms as `load_models` takes them, if all the models are files.
    """
    models = listed(models)
    paths = [model for model in models if isinstance(model, Path)]
    if terms and len(paths) < len(models):  # A term could not go to an energy that is an object.
        raise ValueError("`terms` are for model files; beside a model that is an object, use add_term or load")
    loaded = iter(load_models(paths, terms) if paths else ())
    return ACECalculator([next(loaded) if isinstance(model, Path) else model for model in models])
