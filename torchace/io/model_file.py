"""Model files: plain data that `torch.load(weights_only=True)` reads. docs/export.md describes the layout."""

import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import torch

from .. import __version__
from ..basis.cartesian import CartesianBasis
from ..basis.selection import Factor, State
from ..basis.states import StateTables, Terms
from ..basis.tables import CouplingTable
from ..irreps import Irrep
from ..model.ace import ACE
from ..model.build import Tables
from ..model.config import InputConfig, ModelConfig
from ..properties import Property
from .atomic import replacing

__all__ = ["load", "save"]

FORMAT = 1

CHECKPOINT_KEY = "torchace_model"
"""Where a Lightning checkpoint holds the contents of a model file."""


def save(model: ACE, path: str | os.PathLike[str]) -> None:
    """Write a model file. An existing file is replaced only once the new one is complete."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        torch.save(to_data(model), file)


def load(path: str | os.PathLike[str]) -> ACE:
    """Read a model file, a checkpoint or a run's folder, as a float64 model on the CPU. No code in the file is run."""
    path = Path(path, "model.pt") if Path(path).is_dir() else Path(path)
    with path.open("rb") as file:
        try:
            _verify(file)
            data = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # A damaged archive can fail in any way.
            raise ValueError(f"{path} is not a torchace model file, or it is damaged") from error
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
    return model if isinstance(model, ACE) else load(model)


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
        "properties": [_plain(asdict(head.readout.target)) for head in model.heads.values()],
        "factors": _plain(tables.factors),
        "cartesian": [basis._asdict() for basis in tables.cartesian],
        "couplings": [[table._asdict() for table in head] for head in tables.couplings],
        "states": _states_to_data(tables.states) if tables.states else None,
        "parts": _plain({name: getattr(tables, name) for name in ("radial", "embedding", "core", "merged")}),
        "metadata": _plain(model.metadata),
        "weights": {name: value.detach().to("cpu", torch.float64) for name, value in model.state_dict().items()},
    }


def from_data(data: dict[str, Any]) -> ACE:
    tables = Tables(
        [_factor(*fields) for fields in _tuples(data["factors"])],
        [CartesianBasis(**basis) for basis in data["cartesian"]],
        [[CouplingTable(**table) for table in head] for head in data["couplings"]],
        _states_from_data(**data["states"]) if data["states"] else None,
        **data["parts"],
    )
    properties = [Property(**_tuples(fields)) for fields in data["properties"]]
    options = _tuples(data["config"])
    inputs = options["inputs"] and {name: InputConfig(**fields) for name, fields in options["inputs"].items()}
    model = ACE(ModelConfig(**options | {"inputs": inputs}), properties, tables=tables)
    model.load_state_dict(data["weights"])
    model.metadata = data["metadata"]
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


def _plain(fields: Any) -> Any:
    """Only Python's own types: a NumPy number in a config would make the file unreadable."""
    return json.loads(json.dumps(fields, default=lambda value: value.tolist()))


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
