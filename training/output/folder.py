"""The folder of a run: what may be replaced in it, and whether it can be resumed."""

import os
from collections.abc import Iterable
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np

from torchace import ACE, ModelConfig, load, save
from torchace.io.safe_write import replacing

from ..config import TrainConfig
from ..config_file import config_text
from ..data.dataset import Dataset

REPORTS = ("metrics.json", "report.html")
DESCENT_OUTPUTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "log/metrics.csv", "log/hparams.yaml")
IDENTITY_KEY = "run"

LATER_OPTIONS = {
    "descent.radial_smoothness": 0.5,
    "model.latent_charges": True,
    "model.charge_flow": "fragments",
    "model.reference_energies": {},
    "config_type_weights": {},
    "cell": [],
    "moments_as_input": False,
    "minutes": None,
    "prefer": "accuracy",
    "direct.bound_crystals": False,
    "model.layer_r0": None,
    "model.layer_bound": None,
    "model.linear_properties": None,
    "descent.blend": False,
    "model.electrostatics": None,
    "model.fixed_charges": None,
    "model.charge_width": None,
    "model.charge_degree": None,
}
"""Newer than the first checkpoints. With the values that those stand for, they are no part of a run's identity."""


def claim(config: TrainConfig) -> None:
    """Find out now, and not after the fit, that the results cannot be written."""
    if config.out is None:
        return
    folder = Path(config.out)
    holds_a_run = any((folder / name).exists() for name in ("model.pt", *DESCENT_OUTPUTS))
    if holds_a_run and not (config.overwrite or config.resume):
        is_finished = (folder / "report.html").exists()
        advice = "or pass --overwrite" if is_finished else "pass --resume to finish it, or --overwrite"
        raise FileExistsError(f"{folder} already holds a run; choose another --out, {advice}")
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise PermissionError(f"cannot write to {folder}: {existing} is not a writable folder")


def identity(config: TrainConfig, model: ACE, sets: dict[str, Dataset]) -> str:
    """A digest of all that the weights depend on, given the model before the fit."""
    digest = sha256(config_text(replace(config, train=(), valid=(), test=(), initial=None), LATER_OPTIONS).encode())
    for weight in model.outputs.parameters():
        digest.update(weight.numpy(force=True).tobytes())
    batches = (batch for name in ("train", "valid") if name in sets for batch in sets[name].loader(None))
    for graph, labels, weights, _ in batches:
        for values in (*graph[:-1], *graph.inputs.values(), *labels.values(), *weights.values()):
            digest.update((np.round(values.double().numpy(), 6) + 0).tobytes())
    return digest.hexdigest()


def with_options_of(config: ModelConfig, saved: ModelConfig) -> ModelConfig:
    """With a saved model's values for the options that earlier releases lacked, where they are unset."""
    names = (path.removeprefix("model.") for path in LATER_OPTIONS if path.startswith("model."))
    return replace(config, **{name: getattr(saved, name) for name in names if getattr(config, name) is None})


def resumed(config: TrainConfig) -> Path | None:
    """The checkpoint or the model of the run that is to be resumed, if there is one."""
    if not config.resume or config.out is None:
        return None
    candidates = [Path(config.out, "checkpoints/last.ckpt")]
    if not config.overwrite:
        candidates.append(Path(config.out, "model.pt"))
    return next((path for path in candidates if path.exists()), None)


def prepare(config: TrainConfig, model: ACE) -> None:
    """Make sure that a run to be resumed is this one, or else clear away the checkpoints of an earlier one."""
    if not config.resume or config.out is None:
        _clear(config, DESCENT_OUTPUTS)
        return
    path = resumed(config)
    if path and load(path).metadata.get(IDENTITY_KEY) != model.metadata[IDENTITY_KEY]:
        raise ValueError(f"{path} is of a run with other options or data; to go on from its weights, use --initial")


def save_model(model: ACE, config: TrainConfig) -> None:
    if config.out is None:
        return
    folder = Path(config.out)
    if (folder / "config.yaml").exists() and not (folder / "model.pt").exists():  # Someone wrote it by hand.
        with replacing(folder / "config.original.yaml") as copy:
            copy.write_bytes((folder / "config.yaml").read_bytes())
    save(model, folder / "model.pt")
    _clear(config, REPORTS)
    write(config, "config.yaml", config_text(config))


def write(config: TrainConfig, name: str, text: str) -> None:
    with replacing(Path(config.out or "", name)) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _clear(config: TrainConfig, names: Iterable[str]) -> None:
    """Remove what an overwritten run left, so that its files are never taken for this one's."""
    if config.out is None:
        return
    for name in names:
        Path(config.out, name).unlink(missing_ok=True)
