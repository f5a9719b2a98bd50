"""The errors of a model on labelled structures."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchace import ACE, Graph, Property
from torchace.io.model_file import as_model

from .branches import modular_targets, on_branches_near
from .config import TargetConfig
from .console import SILENT, Console
from .data.dataset import Dataset, joined
from .data.frames import Frame, Source, keys_found, read_frames, reading_options
from .data.targets import Target, canonical_name, find_key, matching_keys

Metrics = dict[str, dict[str, Any]]
"""For each target: `rmse`, `mae`, `spread` (the labels' standard deviation), `unit` and `count`."""

ERROR_COLUMNS = ("set", "target", "RMSE", "MAE", "unit", "RMSE / spread")


class Comparison(NamedTuple):
    """Labels and predictions of one target, both (atoms or structures, 3^rank). Energies are per atom."""

    target: Property
    labels: np.ndarray
    predictions: np.ndarray

    @property
    def unit(self) -> str:
        return self.target.unit + "/atom" * (self.target.name == "energy")

    def metrics(self) -> dict[str, Any]:
        errors = (self.predictions - self.labels)[np.isfinite(self.labels)]
        deviations = np.ma.masked_invalid(self.labels).anom(0).compressed()
        return {
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "mae": float(np.mean(np.abs(errors))),
            "spread": float(np.sqrt(np.mean(deviations**2))),
            "unit": self.unit,
            "count": len(errors),
        }


def batch_predictions(
    model: ACE, data: Dataset, names: Sequence[str], console: Console
) -> Iterator[tuple[Graph, dict]]:
    weight = next(model.parameters())
    for graph, _ in console.track(data.loader(model.cutoff), "Predicting"):
        species = model.atomic_base.species(graph.numbers.to(weight.device)).numpy(force=True)
        model.domain.check(graph, species, map(model.source, names))
        with torch.no_grad():
            results = model(graph.to(weight.device, weight.dtype), names)
        yield graph, {name: value.cpu().numpy() for name, value in results.items()}


def compare(model: ACE, data: Dataset, console: Console = SILENT) -> dict[str, Comparison]:
    """For each target that has labels in `data`."""
    names = [target.property.name for target in data.targets if data.count_labels(target.property.name)]
    batches = [results for _, results in batch_predictions(model, data, names, console)]
    comparisons = {}
    for name in names:
        target = model.describe(name)
        predictions = joined([results[name].reshape(len(results[name]), -1) for results in batches], target)
        nearest = on_branches_near(data, name, predictions) if name in modular_targets(model, data) else data
        atoms = data.sizes()[:, None] if name == "energy" else 1
        comparisons[name] = Comparison(target, nearest.labels(name) / atoms, predictions / atoms)
    return comparisons


def labelled_targets(targets: Sequence[Target], frames: Sequence[Frame]) -> list[Target]:
    """Those of a model's targets that other frames have labels for, under the same key or else under a usual one."""
    keys, found = keys_found(frames), []
    for target in targets:
        name, usual = target.property.name, TargetConfig()
        if target.key in keys:
            found.append(target)
        elif matching_keys(name, usual, keys):
            key = find_key(name, usual, keys)
            if target.factor() != 1:
                raise ValueError(
                    f"'{name}' was read from '{target.key}' in {target.config.unit}, but {frames[0].origin} has it "
                    f"under '{key}', in a unit that is not known; rename the key, or state it to `torchace evaluate`"
                )
            found.append(Target(target.property, key, usual))
    if not found:
        wanted = ", ".join(target.property.name for target in targets)
        where = frames[0].origin.rpartition(", ")[0] or "the data"
        raise ValueError(f"{where} has no labels for {wanted}. Keys found: {', '.join(keys) or 'none'}")
    return found


def evaluate(
    model: ACE | str | os.PathLike[str],
    structures: Source,
    properties: Mapping[str, TargetConfig | Mapping[str, Any]] | None = None,
    *,
    elements: Sequence[str] | None = None,
    total_charge: float | None = None,
    console: Console = SILENT,
) -> Metrics:
    """The errors of a model, over all Cartesian components, for each of its properties that has labels.

    Args:
        model: A model, or the path of a model file.
        structures: Files, or ASE structures.
        properties: The keys and units of the labels, where they differ from those of the training data.
        elements: The symbols of a file's integer types. Like the next, by default as in training.
        total_charge: Of the frames that do not state theirs.
    """
    model = as_model(model)
    frames = read_frames(structures, reading_options(model, elements, total_charge))
    stated = {canonical_name(name): config for name, config in (properties or {}).items()}
    for name in stated:
        model.source(name)

    targets = []
    for name, target in (model.properties | model.on_request).items():
        trained, changes = model.metadata.get("labels", {}).get(name, {}), stated.get(name, {})
        changes = {
            k: v for k, v in (changes if isinstance(changes, Mapping) else vars(changes)).items() if v is not None
        }
        # The unit and the order of training belong to its key, and hold only where that key is read.
        key = trained.get("key")
        same_key = changes.get("key", key) == key and (not changes or key in keys_found(frames))
        config = TargetConfig(**(trained if same_key else {}) | changes)
        key = find_key(name, config, keys_found(frames)) if name in stated else config.key or name
        targets.append(Target(target, key, config))
    data = Dataset.from_frames(frames, labelled_targets(targets, frames), model.inputs.values())
    data.require_elements(model.elements)
    comparisons = compare(model, data, console)
    if not comparisons:
        raise ValueError(f"every label of {', '.join(target.key for target in data.targets)} is NaN")
    console.facts({t.property.name: t.describe() for t in data.targets if t.property.name in comparisons})
    return {name: comparison.metrics() for name, comparison in comparisons.items()}


def error_rows(metrics: Mapping[str, Metrics]) -> list[list[str]]:
    """The cells under ERROR_COLUMNS."""
    return [
        [split, name, f"{m['rmse']:.3g}", f"{m['mae']:.3g}", m["unit"], _percent(m["rmse"], m["spread"])]
        for split, targets in metrics.items()
        for name, m in targets.items()
    ]


def _percent(part: float, whole: float) -> str:
    return f"{100 * part / whole:.3g} %" if whole else ""
