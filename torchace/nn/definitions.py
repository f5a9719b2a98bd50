"""What a `state_dict` records of the modules that it was taken from, so that it loads only into modules like them.

The record goes into the metadata that torch keeps for each module. It is saved with the `state_dict`, and adds no
key to it. A `state_dict` without a record loads as any other does.
"""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from math import isclose
from typing import Any

KEY = "torchace"

TOLERANCE = 1e-6
"""Numbers may differ by this relative error, since a module may have been converted to single precision."""


def record_definition(metadata: dict[str, Any], definition: Mapping[str, Any]) -> None:
    """Note a module's definition in its `metadata` in a `state_dict` that is being made."""
    if definition:
        metadata[KEY] = _plain(definition)


def require_definition(metadata: Mapping[str, Any], prefix: str, definition: Mapping[str, Any]) -> None:
    """Refuse weights whose module, according to its `metadata` in a `state_dict`, had another definition."""
    saved = metadata.get(KEY, {})
    for name in (name for name in definition if name in saved):
        if not _agree(saved[name], own := _plain(definition[name])):
            module = f"the module '{prefix[:-1]}'" if prefix else "this module"
            raise ValueError(
                f"the weights were saved with {name} = {_brief(saved[name])}, but {module} has {_brief(own)}. Build it "
                "as it was, or load dict(state_dict) to take the weights over regardless"
            )


def _plain(value: Any) -> Any:
    """Return the value in Python's own types, which `torch.load` reads with `weights_only`."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or type(value) in (bool, int, float) else str(value)


def _agree(a: Any, b: Any) -> bool:
    """Compare two plain values. An entry that only one of two dicts has is from another release, and is ignored."""
    if isinstance(a, dict) and isinstance(b, dict):
        return all(_agree(a[key], b[key]) for key in a.keys() & b.keys())
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_agree, a, b))
    if isinstance(a, list) != isinstance(b, list):  # One length may stand for that of each pair of elements.
        items, single = (a, b) if isinstance(a, list) else (b, a)
        return bool(items) and all(_agree(item, single) for item in items)
    if isinstance(a, int | float) and isinstance(b, int | float):
        return isclose(a, b, rel_tol=TOLERANCE)
    return bool(a == b)


def _brief(value: Any) -> str:
    text = str(value)
    return text if len(text) <= 300 else text[:300] + " ..."
