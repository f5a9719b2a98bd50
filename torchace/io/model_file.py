"""Model files: plain data that `torch.load(weights_only=True)` reads. docs/export.md describes the layout."""

import io
import json
import os
import warnings
import zipfile
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .. import __version__
from ..basis.cartesian import CartesianBasis
from ..basis.layers import LayerTables
from ..basis.selection import Factor, State
from ..basis.states import StateTables, Terms
from ..basis.tables import CouplingTable
from ..irreps import Irrep
from ..model.ace import ACE
from ..model.build import Tables
from ..model.config import InputConfig, ModelConfig
from ..model.enclosed import EnclosedModel
from ..model.uncertainty import Posterior
from ..model.unlabelled import mask_unlabelled
from ..model.wrapper import WrappedNetwork, readouts_in
from ..nn.hooks import has_hooks, overrides
from ..properties import Property
from ..runtime.base import Model
from .file_kinds import CHECKPOINT, MODEL, FileKind
from .safe_write import write_whole

__all__ = ["load", "save"]

FORMAT = 3

CHECKPOINT_KEY = "torchace_model"
"""Where a Lightning checkpoint holds the contents of a model file."""


def save(model: ACE, path: str | os.PathLike[str]) -> None:
    """Write a model file. It replaces an earlier model once the new one is complete, and never any other file."""
    if not isinstance(model, ACE):
        raise ValueError(
            f"a model file holds an ACE, and no {type(model).__name__}; keep your own network in a Lightning "
            "checkpoint, or export it"
        )
    if model.is_customised:
        warnings.warn(
            "a model file holds no code, so it leaves out your subclass's methods and your hooks; `export` keeps them",
            stacklevel=2,
        )
    write_archive(to_data(model), path, MODEL)


def write_archive(data: Any, path: str | os.PathLike[str], kind: FileKind = CHECKPOINT) -> None:
    """Write plain data through memory, since torch turns a full disk into an error that does not say so."""
    torch.save(data, archive := io.BytesIO())
    write_whole(path, archive.getvalue(), kind)


@torch.inference_mode(False)
def load(path: str | os.PathLike[str]) -> ACE:
    """Read a model file, a checkpoint or a run's folder, as a float64 model on the CPU. No code in the file is run."""
    path = Path(path, "model.pt") if Path(path).is_dir() else Path(path)
    data = read_archive(path)
    data = data.get(CHECKPOINT_KEY, data) if isinstance(data, dict) else None
    if not isinstance(data, dict) or not isinstance(data.get("format"), int) or "torchace" not in data:
        raise ValueError(f"{path} is not a torchace model file")
    if data["format"] > FORMAT:
        raise ValueError(
            f"{path} has the newer format {data['format']}, and torchace {__version__} reads up to {FORMAT}; upgrade it"
        )
    try:
        return from_data(data)
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error


def as_model(model: ACE | str | os.PathLike[str]) -> ACE:
    if isinstance(model, torch.nn.Module) and not isinstance(model, ACE):
        raise ValueError(f"this takes an ACE or the path of a model file, and no {type(model).__name__}")
    return model if isinstance(model, ACE) else load(model)


@torch.inference_mode(False)
def as_any_model(model: torch.nn.Module | str | os.PathLike[str]) -> Model:
    """Also for a `PropertyModule` or a bare network, of which it is a copy in evaluation mode."""
    if isinstance(model, ACE) or not isinstance(model, torch.nn.Module):
        return as_model(model)
    wrapped = getattr(model, "model", model)
    is_customised = wrapped is not model and (overrides(model, "forward") or has_hooks([model]))
    if isinstance(wrapped, WrappedNetwork) and is_customised:
        return EnclosedModel(deepcopy(model)).eval()
    if not isinstance(wrapped, WrappedNetwork):
        wrapped = WrappedNetwork(model, [readout.target for readout in readouts_in(model)])
    return deepcopy(wrapped).eval()


def read_archive(path: Path) -> Any:
    """What `torch.save` wrote, if it is plain data."""
    with path.open("rb") as file:
        try:
            _verify(file)
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # A damaged archive can fail in any way.
            raise ValueError(f"{path} is not a torchace model file, or it is damaged") from error


def _verify(file: BinaryIO) -> None:
    """torch does not look at the archive's checksums, so a flipped bit would go unnoticed."""
    with zipfile.ZipFile(file) as archive:
        if archive.testzip() or any("/code/" in name for name in archive.namelist()):
            raise zipfile.BadZipFile("a checksum is wrong, or this is a TorchScript export")
    file.seek(0)


def to_data(model: ACE) -> dict[str, Any]:
    tables = model.tables
    return {
        "format": FORMAT,
        "torchace": __version__,
        "config": _plain(asdict(model.config)),
        "properties": [_plain(asdict(target)) for target in model.targets()],
        "responses": [_plain(asdict(p)) for p in model.properties.values() if p.derivative],
        "factors": _plain(tables.factors),
        "cartesian": [basis._asdict() for basis in tables.cartesian],
        "couplings": [[table._asdict() for table in head] for head in tables.couplings],
        "states": _states_to_data(tables.states) if tables.states else None,
        "parts": _plain({name: getattr(tables, name) for name in ("radial", "embedding", "core", "merged")}),
        "layers": [_layer_to_data(layer) for layer in tables.layers],
        "posterior": model.posterior and model.posterior._asdict(),
        "metadata": _plain(model.metadata),
        "weights": {name: value.detach().to("cpu", torch.float64) for name, value in model.state_dict().items()},
    }


def _migrated(data: dict[str, Any]) -> dict[str, Any]:
    """From any earlier format to the present one."""
    if data["format"] < 2:
        data = data | {"responses": [], "layers": [], "posterior": None}
    if data["format"] < 3:
        options: dict[str, Any] = {"reference_energies": {}}
        if any(fields["charge_rule"] for fields in data["properties"]):  # Fitted with an even shift of the charges.
            options |= {"latent_charges": True, "charge_flow": "fragments"}
        data = data | {"config": data["config"] | options}
    return data


@torch.inference_mode(False)  # Autograd could not use tensors that were made in that mode.
def from_data(data: dict[str, Any]) -> ACE:
    data = _migrated(data)
    tables = Tables(
        [_factor(*fields) for fields in _tuples(data["factors"])],
        [CartesianBasis(**basis) for basis in data["cartesian"]],
        [[CouplingTable(**table) for table in head] for head in data["couplings"]],
        _states_from_data(**data["states"]) if data["states"] else None,
        layers=[_layer_from_data(**layer) for layer in data["layers"]],
        **data["parts"],
    )
    properties = [Property(**_tuples(fields)) for fields in data["properties"] + data["responses"]]
    options = _tuples(data["config"])
    inputs = options["inputs"] and {name: InputConfig(**fields) for name, fields in options["inputs"].items()}
    model = ACE(ModelConfig(**options | {"inputs": inputs}), properties, tables=tables, seed=0)
    model.load_state_dict(data["weights"])
    model.metadata, model.posterior = data["metadata"], data["posterior"] and Posterior(**data["posterior"])
    mask_unlabelled(model)
    return model


def _factor(own: bool, irrep: Any, element: int, n: int, l: int, state: Any) -> Factor:
    inputs, variables, state_irrep, copy = state
    return Factor(own, Irrep(*irrep), element, n, l, State(inputs, variables, Irrep(*state_irrep), copy))


def _states_to_data(tables: StateTables) -> dict[str, Any]:
    return {
        "cartesian": [basis._asdict() for basis in tables.cartesian],
        "states": tables.states._asdict(),
        "angular": tables.angular._asdict(),
    }


def _states_from_data(cartesian: list[dict[str, Any]], states: dict[str, Any], angular: dict[str, Any]) -> StateTables:
    return StateTables([CartesianBasis(**basis) for basis in cartesian], Terms(**states), Terms(**angular))


def _layer_to_data(tables: LayerTables) -> dict[str, Any]:
    return tables._asdict() | {"messages": tables.messages._asdict(), "contraction": tables.contraction._asdict()}


def _layer_from_data(messages: dict[str, Any], contraction: dict[str, Any], **others: Any) -> LayerTables:
    return LayerTables(messages=Terms(**messages), contraction=Terms(**contraction), **others)


def _plain(fields: Any) -> Any:
    """Only Python's own types: a NumPy number in a config would make the file unreadable."""
    return json.loads(json.dumps(fields, default=lambda value: value.tolist()))


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
