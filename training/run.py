"""A training run, from files to the model and its report."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from torchace import ACE
from torchace.model.domain import MOLECULAR, SHORTEST, Domain

from . import folder
from .branches import on_one_branch
from .choices import choose_model
from .config import BasisConfig, TrainConfig
from .console import Console
from .data.dataset import Dataset
from .data.frames import Reading, Source, read_frames, reading_options
from .data.geometry import shortest_distances
from .data.notes import label_notes, quantum_notes
from .description import describe_model
from .evaluation import ERROR_COLUMNS, Metrics, compare, error_rows
from .fitting import Fit, Interrupted
from .memory import require_memory, require_neighbours
from .parallel import World
from .parsing import FILE_OPTIONS, config_text, configured, read_config
from .report import report_html
from .solvers.problems import drop_unlabelled
from .task import datasets, define_task, initial_model, with_new_elements
from .trainer import require_accelerator

REPORTED_ATOMS = 5000
"""Training errors are measured on frames with about this many atoms in all; validation and test errors on all."""


@dataclass(frozen=True)
class Run:
    """The result of `train`."""

    model: ACE
    config: TrainConfig  # with every choice filled in
    metrics: dict[str, Metrics]  # by set: train, and valid and test if there were any


def train(config: TrainConfig | str | os.PathLike[str] | None = None, /, **options: Any) -> Run:
    """Fit a model, and write it with its config, errors and report to the folder `out`.

    Args:
        config: The options, or a YAML file of them.
        options: Changes to them, named as in `TrainConfig`. Groups may be dicts: `model={"cutoff": 5.0}`.
            `train`, `valid` and `test` may be lists of ASE structures.
    """
    base = config if isinstance(config, TrainConfig) else read_config(config) if config else TrainConfig()
    in_memory = {name: options.pop(name) for name in FILE_OPTIONS if _holds_atoms(options, name)}
    config = configured(base, options | dict.fromkeys(in_memory, ()))
    world = World.of(config)
    console = Console(config.quiet or world.rank > 0)
    require_accelerator(config, world)
    if not world.rank:
        folder.claim(config)

    sources = {name: source for name in FILE_OPTIONS if (source := in_memory.get(name) or getattr(config, name))}
    config, model, sets = _set_up(config, sources, console)
    facts = {name: f"{len(data)} frames, {data.sizes().sum()} atoms" for name, data in sets.items()}
    facts |= {target.property.name: sets["train"].describe(target) for target in sets["train"].targets}
    console.facts(facts := facts | label_notes(sets["train"], model))
    console.facts(described := describe_model(model))

    fit = Fit(model, sets["train"], sets.get("valid"), config, console, world)
    config = replace(config, out=None) if world.rank else config
    folder.prepare(config, model)
    try:
        console.facts(solved := fit.run())
    except Interrupted:
        folder.save_model(model, config)
        console.facts({"model": f"the best so far is in {config.out}; go on with --resume"} if config.out else {})
        raise
    folder.save_model(model, config)
    return Run(
        model, config, _report(model, sets, config, [*facts.items(), *described.items(), *solved.items()], console)
    )


def _set_up(
    config: TrainConfig, sources: Mapping[str, Source], console: Console
) -> tuple[TrainConfig, ACE, dict[str, Dataset]]:
    """The config with every choice made, the model before the fit, and the data."""
    if "train" not in sources:
        raise ValueError("there is no training data; give it with --train FILE")
    initial = initial_model(config)
    reading = Reading(config.elements or config.model.elements or (), config.total_charge)
    reading = reading_options(initial, config.elements, config.total_charge) if initial else reading
    frames = {name: read_frames(source, reading) for name, source in sources.items()}
    initial = initial and with_new_elements(initial, frames["train"], console)
    config, targets = define_task(config, frames["train"], initial)
    sets = datasets(frames, targets, config)
    if initial is None:
        config = replace(config, model=choose_model(config, sets["train"]), basis=BasisConfig())
    for data in sets.values():
        data.require_elements(config.model.elements or ())
        require_neighbours(data, config.model.cutoff or 0.0)
    require_memory(config, sets["train"], initial)

    model = initial or ACE(config.model, [target.property for target in targets])
    drop_unlabelled(model, sets["train"])
    model.domain = Domain(model.elements, {})  # Validation frames are no extrapolation to warn of.
    sets = on_one_branch(model, sets)
    model.metadata.setdefault("labels", {}).update({target.property.name: target.reading() for target in targets})
    model.metadata |= _domain(model, sets["train"], fresh=initial is None)
    model.metadata |= {"reading": reading._asdict(), folder.IDENTITY_KEY: folder.identity(config, model, sets)}
    return config, model, sets


def _domain(model: ACE, data: Dataset, fresh: bool) -> dict[str, Any]:
    """What this and earlier runs have shown the model."""
    seen, molecular = model.metadata.get(SHORTEST, {}), set(model.metadata.get(MOLECULAR, ()))
    shortest = {
        pair: min(r, seen.get(pair, r)) for pair, r in shortest_distances(e.frame for e in data.examples).items()
    }
    if fresh:
        molecular = {name for name, head in model.heads.items() if head.readout.target.charge_rule == "moment"}
    for labels in (example.labels for example in data.examples if example.frame.atoms.pbc.any()):
        molecular -= {model.source(name) for name, values in labels.items() if np.isfinite(values).any()}
    return {SHORTEST: seen | shortest, MOLECULAR: sorted(molecular)}


def _report(
    model: ACE, sets: dict[str, Dataset], config: TrainConfig, facts: list[tuple[str, str]], console: Console
) -> dict[str, Metrics]:
    sample = sets["train"].sample(REPORTED_ATOMS)
    comparisons = {name: compare(model, data, console) for name, data in (sets | {"train": sample}).items()}
    del model.domain
    metrics = {split: {name: c.metrics() for name, c in compared.items()} for split, compared in comparisons.items()}
    console.table(ERROR_COLUMNS, error_rows(metrics))
    notes = quantum_notes(model, sample, {name: c.predictions - c.labels for name, c in comparisons["train"].items()})
    if len(sample) < len(sets["train"]):
        notes["train errors"] = f"measured on {len(sample)} of the {len(sets['train'])} frames"
    console.facts(notes)
    if config.out is not None:
        folder.write(config, "metrics.json", json.dumps(metrics, indent=1) + "\n")
        page = report_html(model, comparisons, metrics, [*facts, *notes.items()], config_text(config))
        folder.write(config, "report.html", page)
        console.facts({"model": str(Path(config.out) / "model.pt"), "report": str(Path(config.out) / "report.html")})
    return metrics


def _holds_atoms(options: dict[str, Any], name: str) -> bool:
    value = options.get(name)
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = options[name] = [value] if isinstance(value, Atoms) else list(value)
        return any(isinstance(item, Atoms) for item in value)
    return False
