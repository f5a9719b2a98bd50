"""A training run, from files to the model and its report."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from ase import Atoms

from torchace import ACE, load

from .config import BasisConfig, TrainConfig
from .config_file import FILE_OPTIONS, config_text, read_config
from .config_values import configured
from .data.dataset import Dataset
from .data.frames import Frame, Source, read_frames, with_shared_charge
from .data.notes import duplicate_notes, label_notes
from .data.supplements import Reading, reading_options
from .evaluation import CROSS_VALIDATION, ERROR_COLUMNS, Metrics, compare, compare_left_out, error_rows
from .fit.processes import World
from .fit.stages import Fit, Interrupted
from .fit.trainer import require_accelerator
from .output import folder
from .output.console import Console
from .output.description import describe_model
from .output.diagnosis import heavy_tail_note, ion_notes, quantum_notes
from .output.loggers import RunLog, clear_logs, names_and_objects, require_loggers, run_log
from .output.report import report_html
from .planning.branches import on_one_branch
from .planning.choices import choose_model
from .planning.experience import experience
from .planning.memory import require_memory, require_neighbours
from .planning.references import hold_references, reference_notes, renew_references
from .planning.task import datasets, define_task, frames_that_count, initial_model, with_new_elements
from .solvers.direct.left_out import Errors
from .solvers.problems import drop_unlabelled

REPORTED_ATOMS = 5000
"""Training errors are measured on frames with about this many atoms in all; validation and test errors on all."""


@dataclass(frozen=True)
class Run:
    """The result of `train`."""

    model: ACE
    config: TrainConfig  # with every choice filled in
    metrics: dict[str, Metrics]  # by set: train, cross-validation after a direct fit, and any valid and test


@torch.inference_mode(False)  # Which also turns gradients on.
def train(config: TrainConfig | str | os.PathLike[str] | None = None, /, **options: Any) -> Run:
    """Fit a model, and write it with its config, errors and report to the folder `out`.

    Args:
        config: The options, or a YAML file of them.
        options: Changes to them, named as in `TrainConfig`. Groups may be dicts: `model={"cutoff": 5.0}`.
            `train`, `valid` and `test` may be lists of ASE structures. `logger` may be a name such as "tensorboard", a
            Lightning `Logger`, or a list of those.
    """
    if not isinstance(config, TrainConfig):
        config = read_config(config) if config else TrainConfig()
    options["logger"], own_loggers = names_and_objects(options.get("logger", config.logger))
    in_memory = {name: options.pop(name) for name in FILE_OPTIONS if _holds_atoms(options, name)}
    config = configured(config, options | dict.fromkeys(in_memory, ()))
    world = World.of(config)
    console = Console(config.quiet or world.rank > 0)
    require_accelerator(config, world)
    require_loggers(config)
    if not world.rank:
        folder.claim(config)

    sources = {name: source for name in FILE_OPTIONS if (source := in_memory.get(name) or getattr(config, name))}
    config, model, sets = _set_up(config, sources, console)
    facts = {name: f"{len(data)} frames, {data.sizes().sum()} atoms" for name, data in sets.items()}
    facts |= {target.property.name: sets["train"].describe(target) for target in sets["train"].targets}
    notes = [*label_notes(sets["train"], model), *reference_notes(model, sets["train"]), *duplicate_notes(sets)]
    facts |= {f"warning {number}": note for number, note in enumerate(notes, start=1)}
    console.facts(facts)
    described = describe_model(model)
    console.facts(described)

    fit = Fit(model, sets["train"], sets.get("valid"), config, console, world)
    if world.rank:  # Every process reads the checkpoint in the folder, but only the first writes there.
        config = replace(config, out=None)
    folder.prepare(config, model)
    clear_logs(config)
    with nullcontext(RunLog()) if world.rank else run_log(config, own_loggers) as log:
        fit.log = log
        solved = _fit_and_save(fit, config, console)
        told = [*facts.items(), *described.items(), *solved.items()]
        metrics = _report(model, sets, fit.left_out, config, told, console)
        log.log_errors(metrics)
    return Run(model, config, metrics)


def _fit_and_save(fit: Fit, config: TrainConfig, console: Console) -> dict[str, str]:
    """What the solvers chose. After Ctrl-C, the best model so far is saved."""
    try:
        solved = fit.run()
    except Interrupted:
        folder.save_model(fit.model, config)
        if config.out:
            console.facts({"model": f"the best so far is in {config.out}; go on with --resume"})
        raise
    folder.save_model(fit.model, config)
    console.facts(solved)
    return solved


def _set_up(
    config: TrainConfig, sources: Mapping[str, Source], console: Console
) -> tuple[TrainConfig, ACE, dict[str, Dataset]]:
    """The config with every choice made, the model before the fit, and the data."""
    if "train" not in sources:
        raise ValueError("there is no training data; give it with --train FILE")
    initial = initial_model(config)
    references = config.model.reference_energies
    if initial is None and (path := folder.resumed(config)):
        config = replace(config, model=folder.with_options_of(config.model, load(path).config))
    reading, frames = _read(config, sources, initial, console)
    if initial is not None:
        initial = with_new_elements(initial, frames["train"], console)
    config, targets = define_task(config, frames["train"], initial)
    sets = datasets(frames, targets, config)
    if initial is None:
        config = replace(config, model=choose_model(config, sets["train"]), basis=BasisConfig())
    for data in sets.values():
        data.require_elements(config.model.elements or ())
        require_neighbours(data, config.model.cutoff or 0.0)
    require_memory(config, sets["train"], initial)

    if initial is None:
        model = ACE(config.model, [target.property for target in targets], seed=0)  # config.seed is for the data.
        hold_references(model, model.reference_energies)
    else:
        model = initial
        renew_references(model, references, sets["train"])
        config = replace(config, model=model.config)
    drop_unlabelled(model, sets["train"])
    model.metadata |= experience(model, sets["train"], fresh=initial is None) | {"reading": reading.remembered()}
    sets = on_one_branch(model, sets)
    model.metadata.setdefault("labels", {}).update({target.property.name: target.reading() for target in targets})
    model.metadata[folder.IDENTITY_KEY] = folder.identity(config, model, sets)
    return config, model, sets


def _read(
    config: TrainConfig, sources: Mapping[str, Source], initial: ACE | None, console: Console
) -> tuple[Reading, dict[str, list[Frame]]]:
    """What the files left unsaid, and each set's frames."""
    reading = Reading(config.elements or config.model.elements or (), config.total_charge)
    if initial is not None:  # New frames that state no charge are neutral, unless one was given then or now.
        given = initial.metadata.get("reading", {}).get("total_charge")
        reading = reading_options(initial, config.elements)
        reading = reading._replace(total_charge=given if config.total_charge is None else config.total_charge)
    reading = reading._replace(cell=config.cell, moments_as_input=config.moments_as_input or reading.moments_as_input)
    train = frames_that_count(read_frames(sources["train"], reading), config, initial, console)

    others = with_shared_charge(reading, train)
    return reading, {"train": train} | {name: read_frames(x, others) for name, x in sources.items() if name != "train"}


def _report(
    model: ACE,
    sets: dict[str, Dataset],
    left_out: Errors,
    config: TrainConfig,
    facts: list[tuple[str, str]],
    console: Console,
) -> dict[str, Metrics]:
    sample = sets["train"].sample(REPORTED_ATOMS)
    comparisons = {"train": compare(model, sample, console)}
    if estimates := compare_left_out(model, sets["train"], left_out):
        comparisons[CROSS_VALIDATION] = estimates
    comparisons |= {name: compare(model, data, console) for name, data in sets.items() if name != "train"}
    metrics = {split: {name: c.metrics() for name, c in compared.items()} for split, compared in comparisons.items()}

    notes = {}
    if len(sample) < len(sets["train"]):
        notes["train errors"] = f"measured on {len(sample)} of the {len(sets['train'])} frames"
    if estimates:
        count = max(len(comparison.frames) for comparison in estimates.values())
        notes[CROSS_VALIDATION] = f"the errors to expect on new frames like these; {count} frames were left out in turn"
        notes[CROSS_VALIDATION] += heavy_tail_note(estimates)
    elif len(sets) == 1:
        notes["new frames"] = "too few frames are alike to estimate the errors on new ones, which may be far larger"
    causes = quantum_notes(model, comparisons["train"])
    for compared in comparisons.values():
        if ions := ion_notes(model, compared):
            causes += ions
            break
    if causes:
        notes["warning"] = ". ".join(causes)

    if config.out is not None:
        folder.write(config, "metrics.json", json.dumps(metrics, indent=1) + "\n")
    console.table(ERROR_COLUMNS, error_rows(metrics))
    console.facts(notes)
    if config.out is not None:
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
