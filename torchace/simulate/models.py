"""The one place where the models that a calculator or a command is given are loaded."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from torch import nn

from ..io.model_file import GivenTerms, as_any_model, load_models
from ..runtime.base import Model
from ..terms.importing import as_terms

ModelSource: TypeAlias = nn.Module | str | os.PathLike[str]

Models: TypeAlias = ModelSource | Sequence[ModelSource]
"""A model or its path, or a list of those."""


def listed(models: Models) -> list[Any]:
    """Return one model or several as a list, in which each path is a `Path`."""
    several = [models] if isinstance(models, nn.Module | str | os.PathLike) else models
    return [Path(model) if isinstance(model, str | os.PathLike) else model for model in several]


def as_models(models: Models, terms: GivenTerms = ()) -> list[Model]:
    """Return one model or several as a list of `Model`s. If all are files, they take `terms` as in `load_models`."""
    models, terms = listed(models), as_terms(terms)
    if not terms:
        return [as_any_model(model) for model in models]
    if not models or not all(isinstance(model, Path) for model in models):
        raise ValueError("`terms` are for model files; beside a model that is an object, use add_term or load")
    return list(load_models(models, terms))
