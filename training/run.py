"""A training run, from files to the model and its report."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from ase import Atoms

from torchace import ACE, save
from torchace.io.atomic import replacing
from torchace.model.contacts import METADATA_KEY, Contacts

from .branches import on_one_branch
from .choices import choose_model
from .config import BasisConfig, TrainConfig
from .console import Console
from .data.dataset import Dataset
from .data.frames import Reading, read_frames, reading_options
from .data.geometry import shortest_distances
from .data.notes import label_notes, quantum_notes
from .description import describe_model
from .evaluation import ERROR_COLUMNS, Metrics, compare, error_rows
from .fitting import Fit, Interrupted
from .memory import require_memory
from .parallel import World
from .parsing import FILE_OPTIONS, config_text, configured, read_config
from .report import report_html
from .solvers.problems import drop_unlabelled
from .task import datasets, define_task, initial_model, with_new_elements

OUTPUTS = ("model.pt", "config.yaml", "metrics.json", "report.html")
DESCENT_OUTPUTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "log/metrics.csv", "log/hparams.yaml")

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
    if not world.rank:
        _claim_folder(config)

    sources = {name: in_memory.get(name) or getattr(config, name) for name in FILE_OPTIONS}
    if not sources["train"]:
        raise ValueError("there is no training data; give it with --train FILE")
    initial = initial_model(config)
    reading = Reading(config.elements or config.model.elements or (), config.total_charge)
    reading = reading_options(initial, config.elements, config.total_charge) if initial else reading
    frames = {name: read_frames(source, reading) for name, source in sources.items() if source}
    initial = initial and with_new_elements(initial, frames["train"], console)
    config, targets = define_task(config, frames["train"], initial)
    sets = datasets(frames, targets, config)
    if initial is None:
        config = replace(config, model=choose_model(config, sets["train"]), basis=BasisConfig())
        require_memory(config, sets["train"])
    for data in sets.values():
        data.require_elements(config.model.elements or ())

    model = initial or ACE(config.model, [target.property for target in targets])
    model.metadata.setdefault("labels", {}).update({target.property.name: target.reading() for target in targets})
    model.metadata["reading"] = reading._asdict()
    seen = model.metadata.get(METADATA_KEY, {})
    model.metadata[METADATA_KEY] = seen | {
        pair: min(r, seen.get(pair, r))
        for pair, r in shortest_distances(e.frame for e in sets["train"].examples).items()
    }
    model.contacts = Contacts(model.elements, {})  # Validation frames are no extrapolation to warn of.
    drop_unlabelled(model, sets["train"])
    sets = on_one_branch(model, sets)
    choices = {name: f"{len(data)} frames, {data.sizes().sum()} atoms" for name, data in sets.items()}
    choices |= {target.property.name: sets["train"].describe(target) for target in targets}
    console.facts(choices)
    console.facts(notes := label_notes(sets["train"], model))
    choices |= notes
    console.facts(described := describe_model(model))

    if not config.resume and not world.rank:
        _clear(config, DESCENT_OUTPUTS)
    fit = Fit(model, sets["train"], sets.get("valid"), config, _identity(config, sets), console, world)
    config = replace(config, out=None) if world.rank else config
    try:
        console.facts(solved := fit.run())
    except Interrupted:
        _save(model, config)
        console.facts({"model": f"the best so far is in {config.out}; go on with --resume"} if config.out else {})
        raise
    _save(model, config)

    sample = sets["train"].sample(REPORTED_ATOMS)
    if len(sample) < len(sets["train"]):
        console.facts(note := {"train errors": f"measured on {len(sample)} of the {len(sets['train'])} frames"})
        solved |= note
    comparisons = {name: compare(model, data, console) for name, data in (sets | {"train": sample}).items()}
    metrics = {split: {name: c.metrics() for name, c in compared.items()} for split, compared in comparisons.items()}
    console.table(ERROR_COLUMNS, error_rows(metrics))
    errors = {name: c.predictions - c.labels for name, c in comparisons["train"].items()}
    console.facts(note := quantum_notes(model, sample, errors))
    solved |= note
    del model.contacts
    if config.out is not None:
        _write(config, "metrics.json", json.dumps(metrics, indent=1) + "\n")
        facts = [*choices.items(), *described.items(), *solved.items()]
        _write(config, "report.html", report_html(model, comparisons, metrics, facts, config_text(config)))
        console.facts({"model": str(Path(config.out) / "model.pt"), "report": str(Path(config.out) / "report.html")})
    return Run(model, config, metrics)


def _identity(config: TrainConfig, sets: dict[str, Dataset]) -> str:
    """A digest of all that the weights depend on."""
    digest = sha256(config_text(replace(config, train=(), valid=(), test=(), initial=None)).encode())
    for frame, labels in (example for name in ("train", "valid") if name in sets for example in sets[name].examples):
        for values in (frame.atoms.numbers, frame.atoms.positions, frame.atoms.cell.array, *labels.values()):
            digest.update(values.round(6).tobytes())
    return digest.hexdigest()


def _save(model: ACE, config: TrainConfig) -> None:
    if config.out is not None:
        save(model, Path(config.out) / "model.pt")
        _clear(config, OUTPUTS[1:])
        _write(config, "config.yaml", config_text(config))


def _holds_atoms(options: dict[str, Any], name: str) -> bool:
    value = options.get(name)
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = options[name] = [value] if isinstance(value, Atoms) else list(value)
        return any(isinstance(item, Atoms) for item in value)
    return False


def _claim_folder(config: TrainConfig) -> None:
    """Find out now, and not after the fit, that the results cannot be written."""
    if config.out is None:
        return
    folder = Path(config.out)
    finished = (folder / "report.html").exists() and (folder / "model.pt").exists()
    started = any((folder / name).exists() for name in ("model.pt", *DESCENT_OUTPUTS))
    resumable = (folder / "checkpoints" / "last.ckpt").exists() or not finished
    if started and not config.overwrite and not (config.resume and resumable):
        advice = "or pass --overwrite" if finished else "pass --resume to finish it, or --overwrite"
        raise FileExistsError(f"{folder} already holds a run; choose another --out, {advice}")
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise PermissionError(f"cannot write to {folder}: {existing} is not a writable folder")


def _clear(config: TrainConfig, names: Iterable[str]) -> None:
    """Remove what an overwritten run left, so that its files are never taken for this one's."""
    for name in names if config.out is not None else ():
        Path(config.out or "", name).unlink(missing_ok=True)


def _write(config: TrainConfig, name: str, text: str) -> None:
    with replacing(Path(config.out or "", name)) as temporary:
        temporary.write_text(text, encoding="utf-8")
