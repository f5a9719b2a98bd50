"""Model files: plain data that `torch.load(weights_only=True)` reads. docs/export.md describes the layout."""

import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import Tensor

from .. import __version__
from ..basis.cartesian import CartesianBasis
from ..basis.selection import Factor
from ..basis.tables import CouplingTable
from ..model.ace import ACE
from ..model.build import Tables
from ..model.config import ModelConfig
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
    """Read a model file or a training checkpoint, as a float64 model on the CPU. No code in the file is run."""
    with Path(path).open("rb") as file:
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


def _verify(file: BinaryIO) -> None:
    """torch does not look at the archive's checksums, so a flipped bit would go unnoticed."""
    with zipfile.ZipFile(file) as archive:
        if archive.testzip() or any("/code/" in name for name in archive.namelist()):
            raise zipfile.BadZipFile("a checksum is wrong, or this is a TorchScript export")
    file.seek(0)


def to_data(model: ACE) -> dict[str, Any]:
    heads = model.heads.values()
    return {
        "format": FORMAT,
        "torchace": __version__,
        "config": _plain(asdict(model.config)),
        "properties": [_plain(asdict(head.readout.target)) for head in heads],
        "factors": [list(factor) for factor in model.atomic_base.factors],
        "cartesian": [_stored(head.readout.basis._asdict()) for head in heads],
        "couplings": [[_stored(e.table._asdict()) for e in head.contraction.expansions] for head in heads],
        "metadata": _plain(model.metadata),
        "weights": _stored(model.state_dict()),
    }


def from_data(data: dict[str, Any]) -> ACE:
    tables = Tables(
        [Factor(*factor) for factor in data["factors"]],
        [CartesianBasis(**basis) for basis in data["cartesian"]],
        [[CouplingTable(**table) for table in head] for head in data["couplings"]],
    )
    properties = [Property(**_tuples(fields)) for fields in data["properties"]]
    model = ACE(ModelConfig(**_tuples(data["config"])), properties, tables=tables)
    model.load_state_dict(data["weights"])
    model.metadata = data["metadata"]
    return model


def _plain(fields: dict[str, Any]) -> Any:
    """Only Python's own types: a NumPy number in a config would make the file unreadable."""
    return json.loads(json.dumps(fields, default=lambda value: value.tolist()))


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _stored(fields: dict[str, Any]) -> dict[str, Any]:
    def convert(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        return value.detach().to("cpu", torch.float64 if value.is_floating_point() else value.dtype)

    return {name: convert(value) for name, value in fields.items()}
