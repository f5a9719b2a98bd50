"""The attributes of a term that its `state_dict` lacks, as plain data by which a change of them is noticed."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import is_dataclass
from numbers import Number, Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import nn

from .term import Term

Setting: TypeAlias = bool | int | float | str

LONGEST = 60
"""A container or an array that takes more characters than this is known by a checksum."""

NO_SETTINGS = ("training", "cutoff", "shares", "elements")


def settings_of(term: Term) -> dict[str, Setting]:
    """Return the public data of a term, of its own classes and of the modules in it, by their dotted names."""
    classes = [kind for kind in reversed(type(term).__mro__) if issubclass(kind, Term) and kind is not Term]
    owners: list[tuple[str, Any]] = [*(("", kind) for kind in classes), *term.named_modules()]
    found = {}
    for path, owner in owners:
        for key, value in vars(owner).items():
            name = f"{path}.{key}" if path else key
            is_public = not key.startswith("_") and key != "training" and name not in NO_SETTINGS
            if is_public and (setting := _as_setting(value)) is not None:
                found[name] = setting
    return found


def _as_setting(value: Any) -> Setting | None:
    if type(value) in (bool, int, str):
        return value
    if isinstance(value, Real) and not math.isnan(value):
        return float(value)
    text = _text_of(value)
    return text if text is None or len(text) <= LONGEST else f"checksum {zlib.crc32(text.encode()):08x}"


def _text_of(value: Any) -> str | None:
    """Return data as a text that is the same in every process, or None for code and other objects."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return _text_of(value.tolist())
    if value is None or isinstance(value, Number | str):
        return repr(value)
    if is_dataclass(value) and not isinstance(value, type | nn.Module):
        return _text_of(vars(value))
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{_text_of(key)}: {_text_of(item)}" for key, item in value.items())) + "}"
    if isinstance(value, list | tuple | set | frozenset):
        items = [str(_text_of(item)) for item in value]
        return "[" + ", ".join(items if isinstance(value, list | tuple) else sorted(items)) + "]"
    return None
