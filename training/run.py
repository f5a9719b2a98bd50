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
from torchace.io.console import Console
from torchace.io.frames import Frame, Source, read_frames, with_shared_charge
from torchace.io.supplements import Reading, reading_options
from torchace.options.stated import stated
from torchace.options.values import configured, with_defaults_unset

from .config import TrainConfig
from .config_file import FILE_OPTIONS, config_text, read_config
from .data.additivity import additivity_notes
from .data.dataset import Dataset
from .data.notes import duplicate_notes, label_notes
from .fit.budget import MINUTES, Budget, work_time
from .fit.cross_validation import compare_left_out
from .fit.fit import Fit
from .fit.interrupts import Interrupted
from .fit.loggers import RunLog, clear_logs, names_and_objects, require_loggers, run_log
from .fit.trainer import require_accelerator
from .objective.errors import CROSS_VALIDATION, Metrics, compare
from .output import folder
from .output.description import describe_model
from .output.diagnosis import heavy_tail_note, ion_notes, long_range_notes, quantum_notes
from .output.error_table import ERROR_COLUMNS, error_rows
from .output.report import report_html
from .output.trust import trust_facts, warned
from .planning.decision import DECISION_KEY, decide
from .planning.open_options import with_choices
from .planning.references import reference_notes
from .planning.setup import set_up
from .planning.task import frames_that_count, initial_model, with_new_elements
from .solvers.processes import World

STATED_KEY = "keeps stated defaults"
"""In a model's metadata. A run without it took an option at its default for unset, and is resumed in that way."""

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
    start = work_time()
    if not isinstance(config, TrainConfig):
        config = read_config(config) if config else TrainConfig()
    options["logger"], own_loggers = names_and_objects(options.get("logger", config.logger))
    in_memory = {name: options.pop(name) for name in FILE_OPTIONS if _holds_atoms(options, name)}
    config = configured(config, options | dict.fromkeys(in_memory, ()))
    world = World.of(config)
    require_accelerator(config, world)
    require_loggers(config)
    sources = {name: source for name in FILE_OPTIONS if (source := in_memory.get(name) or getattr(config, name))}
    with nullcontext() if world.rank else folder.claimed_folder(config):
        return _run(config, sources, own_loggers, world, Budget(60 * (config.minutes or MINUTES), start))


def _run(
    asked: TrainConfig, sources: Mapping[str, Source], own_loggers: list[Any], world: World, budget: Budget
) -> Run:
    """Carry out the run that the user has `asked` for, in a folder that is this run's alone."""
    console = Console(asked.quiet or world.rank > 0)
    config, model, sets, kept = _set_up(asked, sources, console, budget)
    facts = {name: f"{len(data)} frames, {data.sizes().sum()} atoms" for name, data in sets.items()}
    facts |= {target.property.name: sets["train"].describe(target) for target in sets["train"].targets}
    notes = [*label_notes(sets["train"], model), *reference_notes(model, sets["train"]), *duplicate_notes(sets)]
    notes += warned(additivity_notes(sets["train"]), config.quiet)
    facts |= {f"warning {number}": note for number, note in enumerate(notes, start=1)}
    console.facts(facts)
    described = describe_model(model)
    console.facts(described)

    deadline = _deadline(asked, model, budget)
    fit = Fit(model, sets["train"], sets.get("valid"), config, console, world, budget=deadline, kept=kept)
    if world.rank:  # Every process reads the checkpoint in the folder, but only the first writes there.
        config = replace(config, out=None)
    folder.prepare(config, model)
    clear_logs(config)
    with nullcontext(RunLog()) if world.rank else run_log(config, own_loggers) as log:
        fit.log = log
        solved = _fit_and_save(fit, config, console)
        told = [*facts.items(), *described.items(), *solved.items()]
        metrics = _report(model, sets, fit, config, told, console)
        log.log_errors(metrics)
    if asked.minutes is not None and not world.rank:
        budget.expect(0.0, "it is done, but allow it more time when you repeat it")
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
    config: TrainConfig, sources: Mapping[str, Source], console: Console, budget: Budget
) -> tuple[TrainConfig, ACE, dict[str, Dataset], int]:
    """Return the config with every choice made, the model before the fit, the data, and what `Fit` takes as `kept`."""
    if "train" not in sources:
        raise ValueError("there is no training data; give it with --train FILE")
    saved = load(path) if (path := folder.resumed(config)) else None
    keeps_defaults = saved is None or STATED_KEY in saved.metadata
    if not keeps_defaults:
        config = with_defaults_unset(config)
    initial = initial_model(config)
    reading, frames = _read(config, sources, initial, console)
    initial, kept = with_new_elements(initial, frames["train"], console) if initial else (None, 0)
    if keeps_defaults:
        config = replace(config, moments_as_input=reading.moments_as_input)

    found = saved.metadata.get(DECISION_KEY) if saved else decide(config, frames, initial, console, budget)
    if found:
        config = with_choices(config, found["choices"])
    elif keeps_defaults:  # A resumed run may be given a time that it did not have.
        config = replace(config, minutes=None)
    if saved and initial is None:
        config = replace(config, model=folder.with_options_of(config.model, saved.config))

    config, model, sets = set_up(config, frames, initial)
    model.metadata |= {"reading": reading.remembered(), folder.IDENTITY_KEY: folder.identity(config, model, sets)}
    model.metadata = {key: x for key, x in model.metadata.items() if key not in (DECISION_KEY, STATED_KEY)}
    if found:
        model.metadata[DECISION_KEY] = found
    if keeps_defaults:
        model.metadata[STATED_KEY] = True
    return config, model, sets, kept


def _deadline(asked: TrainConfig, model: ACE, budget: Budget) -> Budget | None:
    """Return the budget if a descent is to stop when that is spent. One whose epochs were timed runs to its end."""
    choices = model.metadata.get(DECISION_KEY, {}).get("choices", {})
    is_timed = "max_epochs" in choices.get("descent", {}) and "max_epochs" not in stated(asked.descent)
    return None if asked.minutes is None or is_timed else budget


def _read(
    config: TrainConfig, sources: Mapping[str, Source], initial: ACE | None, console: Console
) -> tuple[Reading, dict[str, list[Frame]]]:
    """What the files left unsaid, and each set's frames."""
    reading = Reading(config.elements or config.model.elements or (), config.total_charge)
    if initial is not None:  # New frames that state no charge are neutral, unless one was given then or now.
        given = initial.metadata.get("reading", {}).get("total_charge")
        reading = reading_options(initial, config.elements)
        reading = reading._replace(total_charge=given if config.total_charge is None else config.total_charge)
    if "moments_as_input" in stated(config):
        if reading.moments_as_input and not config.moments_as_input:
            console.facts({"note": f"moments_as_input is false, though {config.initial} was trained with it"})
        reading = reading._replace(moments_as_input=config.moments_as_input)
    reading = reading._replace(cell=config.cell)
    train = frames_that_count(read_frames(sources["train"], reading), config, initial, console)

    others = with_shared_charge(reading, train)
    return reading, {"train": train} | {name: read_frames(x, others) for name, x in sources.items() if name != "train"}


def _report(
    model: ACE,
    sets: dict[str, Dataset],
    fit: Fit,
    config: TrainConfig,
    facts: list[tuple[str, str]],
    console: Console,
) -> dict[str, Metrics]:
    sample = sets["train"].sample(REPORTED_ATOMS)
    comparisons = {"train": compare(model, sample, console)}
    if estimates := compare_left_out(model, sets["train"], fit.left_out):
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
    causes += long_range_notes(model, sets["train"])
    if causes:
        notes["warning"] = ". ".join(causes)
    notes |= trust_facts(model, sets["train"], comparisons, config.quiet)

    if config.out is not None:
        folder.write(config, "metrics.json", json.dumps(metrics, indent=1) + "\n")
    console.table(ERROR_COLUMNS, error_rows(metrics))
    console.facts(notes)
    if config.out is not None:
        page = report_html(
            model, comparisons, metrics, [*facts, *notes.items()], config_text(config), sets["train"], fit.history
        )
        folder.write(config, "report.html", page)
        console.facts({"model": str(Path(config.out) / "model.pt"), "report": str(Path(config.out) / "report.html")})
    return metrics


def _holds_atoms(options: dict[str, Any], name: str) -> bool:
    value = options.get(name)
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = options[name] = [value] if isinstance(value, Atoms) else list(value)
        return any(isinstance(item, Atoms) for item in value)
    return False
