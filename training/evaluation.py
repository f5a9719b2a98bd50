"""The errors of a model on labelled structures."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchace import ACE
from torchace.graph import geometry_of
from torchace.io.console import SILENT, Console
from torchace.io.frames import Frame, Source, keys_found, read_frames
from torchace.io.model_file import GivenTerms, as_model
from torchace.io.names import canonical_name
from torchace.io.supplements import reading_options
from torchace.runtime.predictor import check

from .config import TargetConfig
from .data.dataset import Dataset
from .data.targets import Target, as_trained, find_target, labelled_targets
from .objective.errors import Metrics, compare
from .output.trust import failure_note


def _targets(
    model: ACE, properties: Mapping[str, TargetConfig | Mapping[str, Any]], frames: list[Frame]
) -> list[Target]:
    """Return how each of the model's properties is read from the frames: as `properties` states, or as in training."""
    stated = {canonical_name(name, model.properties): config for name, config in properties.items()}
    for name in stated:
        model.source(name)

    targets = []
    for name, target in (model.properties | model.on_request).items():
        changes = stated.get(name, {})
        config = TargetConfig(**changes) if isinstance(changes, Mapping) else changes
        trained = model.metadata.get("labels", {}).get(name, {})
        # With nothing stated, `labelled_targets` is to see if the key of the training is missing.
        config = as_trained(config, trained, keys_found(frames)) if name in stated else TargetConfig(**trained)
        found = find_target(target, config, frames) if name in stated else Target(target, config.key or name, config)
        if name not in stated and found.factor() == 1:  # Other spellings may stand beside that of the training.
            found = found._replace(config=replace(config, key=None))
        targets.append(found)
    return targets


def _warn_of_extrapolation(model: ACE, data: Dataset, names: Sequence[str]) -> None:
    for index in range(len(data)):
        graph = data.batch([index], model.cutoff).graph
        check(model, model.domain, graph, geometry_of(graph), names, data.examples[index].frame.atoms)


def evaluate(
    model: ACE | str | os.PathLike[str],
    structures: Source,
    properties: Mapping[str, TargetConfig | Mapping[str, Any]] | None = None,
    *,
    elements: Sequence[str] | None = None,
    total_charge: float | None = None,
    cell: Any = None,
    terms: GivenTerms = (),
    console: Console = SILENT,
) -> Metrics:
    """Return the errors of a model, over all Cartesian components, for each of its properties that has labels.

    It warns of an error that is near the spread of the labels, also if that is so for only one element.

    Args:
        model: A model, or the path of a model file.
        structures: Files of labelled structures, or ASE structures.
        properties: The keys and units of the labels by property, where they differ from those of the training data.
        elements: The symbols of a file's integer types, in order. By default they are those of the training.
        total_charge: The charge in e of the frames that do not state theirs. By default it is that of the training.
        cell: The cell of the frames that have none: the side of a cube, three lengths, those and three angles, or three
            vectors, in Å and degrees.
        terms: The added terms that a model file names, as `Term`s or as `file.py:Name`.
        console: Shows the progress, and how the labels were read. By default nothing is shown.

    Returns:
        For each property a dict of `rmse`, `mae`, `spread` (the labels' standard deviation), their `unit`, and the
            `count` of labelled components. Energies are per atom. `config_types` and `elements` have the same for each
            kind of frame and for each element, if there are several.
    """
    model = as_model(model, terms)
    frames = read_frames(structures, reading_options(model, elements, total_charge, cell))
    targets = _targets(model, properties or {}, frames)
    data = Dataset.from_frames(frames, labelled_targets(targets, frames), model.inputs.values())
    data.require_elements(model.elements)
    comparisons = compare(model, data, console)
    if not comparisons:
        raise ValueError(f"every label of {', '.join(target.key for target in data.targets)} is NaN")
    _warn_of_extrapolation(model, data, list(comparisons))
    console.facts({t.property.name: t.describe() for t in data.targets if t.property.name in comparisons})
    metrics = {name: comparison.metrics() for name, comparison in comparisons.items()}
    for comparison in comparisons.values():
        if note := failure_note(model, comparison):
            warnings.warn(note, stacklevel=2)
    return metrics
