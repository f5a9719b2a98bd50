"""A training run, from files to the model and its report."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ase import Atoms

from torchace import ACE, save
from torchace.io.atomic import replacing

from .choices import choose_model, require_memory
from .config import BasisConfig, TrainConfig
from .console import Console
from .data.frames import read_frames
from .data.notes import label_notes
from .description import describe_model
from .evaluation import ERROR_COLUMNS, Metrics, compare, error_rows
from .fitting import fit
from .parsing import FILE_OPTIONS, config_text, configured, read_config
from .report import report_html
from .task import datasets, define_task, initial_model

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
    console = Console(config.quiet)
    _claim_folder(config)

    sources = {name: in_memory.get(name) or getattr(config, name) for name in FILE_OPTIONS}
    if not sources["train"]:
        raise ValueError("there is no training data; give it with --train FILE")
    frames = {name: read_frames(source) for name, source in sources.items() if source}
    initial = initial_model(config)
    config, targets = define_task(config, frames["train"], initial)
    sets = datasets(frames, targets, config)
    if initial is None:
        config = replace(config, model=choose_model(config, sets["train"]), basis=BasisConfig())
        require_memory(config, sets["train"])
    for data in sets.values():
        data.require_elements(config.model.elements or ())

    model = initial or ACE(config.model, [target.property for target in targets])
    model.metadata.setdefault("labels", {}).update({target.property.name: target.reading() for target in targets})
    choices = {name: f"{len(data)} frames, {data.sizes().sum()} atoms" for name, data in sets.items()}
    choices |= {target.property.name: sets["train"].describe(target) for target in targets}
    console.facts(choices)
    console.facts(notes := label_notes(sets["train"], model))
    choices |= notes
    console.facts(described := describe_model(model))

    _clear(config, DESCENT_OUTPUTS)
    console.facts(solved := fit(model, sets["train"], sets.get("valid"), config, console))
    if config.out is not None:
        save(model, Path(config.out) / "model.pt")
        _clear(config, OUTPUTS[1:])
        _write(config, "config.yaml", config_text(config))

    sample = sets["train"].sample(REPORTED_ATOMS)
    if len(sample) < len(sets["train"]):
        console.facts(note := {"train errors": f"measured on {len(sample)} of the {len(sets['train'])} frames"})
        solved |= note
    comparisons = {name: compare(model, data, console) for name, data in (sets | {"train": sample}).items()}
    metrics = {split: {name: c.metrics() for name, c in compared.items()} for split, compared in comparisons.items()}
    console.table(ERROR_COLUMNS, error_rows(metrics))
    if config.out is not None:
        _write(config, "metrics.json", json.dumps(metrics, indent=1) + "\n")
        facts = [*choices.items(), *described.items(), *solved.items()]
        _write(config, "report.html", report_html(model, comparisons, metrics, facts, config_text(config)))
        console.facts({"model": str(Path(config.out) / "model.pt"), "report": str(Path(config.out) / "report.html")})
    return Run(model, config, metrics)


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
    if not config.overwrite and any((folder / name).exists() for name in ("model.pt", *DESCENT_OUTPUTS)):
        raise FileExistsError(f"{folder} already holds a run; choose another --out, or pass --overwrite")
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
