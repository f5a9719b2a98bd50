"""The errors of a model on labelled structures."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols

from torchace import ACE, Property
from torchace.graph import geometry_of
from torchace.io.console import SILENT, Console
from torchace.io.frames import Frame, Source, keys_found, read_frames
from torchace.io.model_file import as_model
from torchace.io.names import canonical_name
from torchace.io.readers.common import CONVERTED
from torchace.io.supplements import reading_options
from torchace.runtime.predictor import check

from .config import TargetConfig
from .data.dataset import Dataset, joined
from .data.targets import Target, as_trained, find_target, keys_for, rival_keys
from .data.weights import config_type
from .planning.branches import modular_targets, on_branches_near
from .solvers.direct.left_out import Errors
from .solvers.problems import problems_of
from .trust import unlearned_note

Metrics = dict[str, dict[str, Any]]
"""For each target: `rmse`, `mae`, `spread` (the labels' standard deviation), `unit` and `count`.

If the frames are of several `config_type`s, `config_types` has the same for each of them. If a per-atom
target has labels on several elements, so has `elements`.
"""

ROUNDING = 1e-13
"""Labels whose spread is below this share of their size are constant, and have the spread zero."""

CROSS_VALIDATION = "cross-validation"

ERROR_COLUMNS = ("set", "target", "RMSE", "MAE", "unit", "RMSE / spread")


class Comparison(NamedTuple):
    """Labels and predictions of one target, both (atoms or structures, 3^rank). Energies are per atom."""

    target: Property
    labels: np.ndarray
    predictions: np.ndarray
    frames: Sequence[Frame]

    @property
    def unit(self) -> str:
        return f"{self.target.unit}/atom" if self.target.name == "energy" else self.target.unit

    def by_frame(self, values: np.ndarray) -> list[np.ndarray]:
        """Something of the labels' shape, cut into each frame's rows."""
        return np.split(values, np.cumsum(self._rows())[:-1])

    def _rows(self) -> list[int]:
        return [len(frame.atoms) if self.target.per_atom else 1 for frame in self.frames]

    def metrics(self) -> dict[str, Any]:
        metrics = self._metrics(np.ones(len(self.labels), bool))
        types = np.repeat([config_type(frame) or "none" for frame in self.frames], self._rows())
        if len(set(types)) > 1:
            labelled = np.unique(types[np.isfinite(self.labels).any(1)]).tolist()
            metrics["config_types"] = {kind: self._metrics(types == kind) for kind in labelled}
        if len(elements := self.rows_by_element()) > 1:
            metrics["elements"] = {symbol: self._metrics(rows) for symbol, rows in elements.items()}
        return metrics

    def rows_by_element(self) -> dict[str, np.ndarray]:
        """Return a mask of the labelled atoms for each element that has any, or nothing for a structure's property."""
        if not self.target.per_atom:
            return {}
        numbers = np.concatenate([frame.atoms.numbers for frame in self.frames])
        labelled = np.isfinite(self.labels).any(1)
        return {chemical_symbols[number]: labelled & (numbers == number) for number in np.unique(numbers[labelled])}

    def _metrics(self, rows: np.ndarray) -> dict[str, Any]:
        labels = self.labels[rows]
        errors = (self.predictions[rows] - labels)[np.isfinite(labels)]
        deviations = np.ma.masked_invalid(labels).anom(0).compressed()
        spread = float(np.sqrt(np.mean(deviations**2)))
        return {
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "mae": float(np.mean(np.abs(errors))),
            "spread": spread if spread > ROUNDING * np.nanmax(np.abs(labels), initial=0.0) else 0.0,
            "unit": self.unit,
            "count": len(errors),
        }


def compare(model: ACE, data: Dataset, console: Console = SILENT) -> dict[str, Comparison]:
    """For each target that has labels in `data`."""
    names = [target.property.name for target in data.targets if data.count_labels(target.property.name)]
    weight, batches = next(model.parameters()), []
    for batch in console.track(data.loader(model.cutoff), "Predicting"):
        with torch.no_grad():
            results = model(batch.graph.to(weight.device, weight.dtype), names)
        batches.append({name: value.cpu().numpy() for name, value in results.items()})
    comparisons = {}
    for name in names:
        target = model.describe(name)
        predictions = joined([results[name].reshape(len(results[name]), -1) for results in batches], target)
        nearest = on_branches_near(data, name, predictions) if name in modular_targets(model, data) else data
        comparisons[name] = _comparison(target, nearest.labels(name), predictions, data)
    return comparisons


def compare_left_out(model: ACE, data: Dataset, errors: Errors) -> dict[str, Comparison]:
    """Of the frames that the direct solver has left out in turn."""
    comparisons = {}
    for name in (target.property.name for target in data.targets):
        frames = sorted(frame for frame, values in errors.get(name, {}).items() if np.isfinite(values).any())
        if frames:
            target, some = model.describe(name), data.subset(frames)
            predictions = _fitted_part(model, name, some.labels(name)) + joined(
                [errors[name][frame] for frame in frames], target
            )
            labels = np.where(np.isfinite(predictions), some.labels(name), np.nan)
            comparisons[name] = _comparison(target, labels, predictions, some)
    return comparisons


def _fitted_part(model: ACE, name: str, labels: np.ndarray) -> np.ndarray:
    """The part of the labels that lies in irreps with weights, which is all that a solver sees of them."""
    readout = model.heads[model.source(name)].readout
    fitted = [problem.position for problem in problems_of(model, [model.describe(name)])]
    rows = np.isin(np.repeat(range(len(readout.irreps)), [irrep.dim for irrep in readout.irreps]), fitted)
    matrix = readout.matrix.numpy(force=True)[rows]
    tensors = labels.reshape(len(labels), matrix.shape[1], -1)
    return np.einsum("mc,md,idr->icr", matrix, matrix, tensors).reshape(labels.shape)


def _comparison(target: Property, labels: np.ndarray, predictions: np.ndarray, data: Dataset) -> Comparison:
    atoms = data.sizes()[:, None] if target.name == "energy" else 1
    return Comparison(target, labels / atoms, predictions / atoms, [example.frame for example in data.examples])


def _warn_of_extrapolation(model: ACE, data: Dataset, names: Sequence[str]) -> None:
    for index in range(len(data)):
        graph = data.batch([index], model.cutoff).graph
        check(model, model.domain, graph, geometry_of(graph), names, data.examples[index].frame.atoms)


def labelled_targets(targets: Sequence[Target], frames: Sequence[Frame]) -> list[Target]:
    """Those of a model's targets that other frames have labels for, under the same key or else under a usual one."""
    keys, found = keys_found(frames), []
    for target in targets:
        name, usual = target.property.name, TargetConfig()
        spellings = keys_for(name, usual, frames)
        if target.key in keys:
            may_mix = target.config.key is None and target.key in spellings and not rival_keys(spellings, frames)
            others = tuple(key for key in spellings if key != target.key) if may_mix else ()
            found.append(target._replace(other_keys=others))
        elif spellings:
            other = find_target(target.property, usual, frames)
            if target.factor() != 1 and not all(CONVERTED in frame.atoms.info for frame in frames):
                raise ValueError(
                    f"'{name}' was read from '{target.key}' in {target.config.unit or 'the opposite sign'}, but "
                    f"{frames[0].origin} has it under '{other.key}', in a unit that is not known; rename the key, or "
                    "state it to `torchace evaluate`"
                )
            found.append(other)
    if not found:
        wanted = ", ".join(target.property.name for target in targets)
        raise ValueError(f"{frames[0].source} has no labels for {wanted}. Keys found: {', '.join(keys) or 'none'}")
    return found


def evaluate(
    model: ACE | str | os.PathLike[str],
    structures: Source,
    properties: Mapping[str, TargetConfig | Mapping[str, Any]] | None = None,
    *,
    elements: Sequence[str] | None = None,
    total_charge: float | None = None,
    cell: Any = None,
    console: Console = SILENT,
) -> Metrics:
    """The errors of a model, over all Cartesian components, for each of its properties that has labels.

    It warns of an error that is near the spread of the labels, also if that is so for only one element.

    Args:
        model: A model, or the path of a model file.
        structures: Files, or ASE structures.
        properties: The keys and units of the labels, where they differ from those of the training data.
        elements: The symbols of a file's integer types. Like the next, by default as in training.
        total_charge: Of the frames that do not state theirs.
        cell: Of the frames that have none, as for `read`.
    """
    model = as_model(model)
    frames = read_frames(structures, reading_options(model, elements, total_charge, cell))
    stated = {canonical_name(name, model.properties): config for name, config in (properties or {}).items()}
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
    data = Dataset.from_frames(frames, labelled_targets(targets, frames), model.inputs.values())
    data.require_elements(model.elements)
    comparisons = compare(model, data, console)
    if not comparisons:
        raise ValueError(f"every label of {', '.join(target.key for target in data.targets)} is NaN")
    _warn_of_extrapolation(model, data, list(comparisons))
    console.facts({t.property.name: t.describe() for t in data.targets if t.property.name in comparisons})
    metrics = {name: comparison.metrics() for name, comparison in comparisons.items()}
    for name, errors in metrics.items():
        if note := unlearned_note(model, name, errors):
            warnings.warn(note, stacklevel=2)
    return metrics


def error_rows(metrics: Mapping[str, Metrics]) -> list[list[str]]:
    """The cells under ERROR_COLUMNS."""
    rows = []
    for split, targets in metrics.items():
        for name, whole in targets.items():
            by_type = {f"{name} [{kind}]": m for kind, m in whole.get("config_types", {}).items()}
            by_element = {f"{name} of {symbol}": m for symbol, m in whole.get("elements", {}).items()}
            for title, m in {name: whole, **by_element, **by_type}.items():
                rows.append(
                    [split, title, f"{m['rmse']:.3g}", f"{m['mae']:.3g}", m["unit"], _percent(m["rmse"], m["spread"])]
                )
    return rows


def _percent(part: float, whole: float) -> str:
    return f"{100 * part / whole:.3g} %" if whole else ""
