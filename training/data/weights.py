"""The weights of frames, as MACE's and NEP's files state them. A frame of weight 2 counts as two frames."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torchace.inputs import numbers
from torchace.io.frames import Frame
from torchace.io.names import VIRIALS, canonical_name

from .labels import key_in
from .targets import Target

WHOLE_FRAME = ("config_weight", "weight")
"""The first of these keys that a frame has is its weight. Like all keys here, they may be in any letter case."""


def config_type(frame: Frame) -> str | None:
    """Return the frame's `config_type`, or None if it states none."""
    return next((str(value) for key, value in frame.atoms.info.items() if key.lower() == "config_type"), None)


def whole_weight(frame: Frame, by_type: Mapping[str, float], taken: Collection[str]) -> float:
    """Return the weight that all of a frame's labels share.

    Args:
        frame: The frame, which may state a weight of its own.
        by_type: Further factors, by `config_type`.
        taken: The keys of targets and inputs, which are no weights.
    """
    keys = {key.lower(): key for key in frame.atoms.info if key not in taken}
    own = next((_weight(frame, keys[name]) for name in WHOLE_FRAME if name in keys), 1.0)
    return own * by_type.get(config_type(frame) or "", 1.0)


def target_weight(frame: Frame, target: Target) -> float:
    """Return the frame's `config_NAME_weight`, where NAME is the target's name, its key or an alias, or else 1."""
    name = target.property.name
    stated = {}
    for key in frame.atoms.info:
        if key.lower().startswith("config_") and key.lower().endswith("_weight"):
            middle = key[len("config_") : -len("_weight")].lower()
            if canonical_name(middle) == name or middle in (name.lower(), target.key.lower()):
                stated[middle] = key
    if not stated:
        return 1.0
    # MACE gives a stress and a virial a weight each, and that of the one which a frame lacks is zero.
    is_virial = "virial" in key_in(frame, target).lower()
    return _weight(
        frame, next((key for kind, key in stated.items() if (kind in VIRIALS) == is_virial), max(stated.values()))
    )


def _weight(frame: Frame, key: str) -> float:
    with frame.blamed():
        values = numbers(key, frame.atoms.info[key])
        if values.size != 1 or not 0 <= values.item() < np.inf:
            raise ValueError(f"'{key}' is {values.tolist()}; the weight of a frame is one number, zero or positive")
    return values.item()


def require_types(by_type: Mapping[str, float], frames: Sequence[Frame]) -> None:
    """Refuse weights for a `config_type` that none of the frames has."""
    found = {kind for frame in frames if (kind := config_type(frame)) is not None}
    if unknown := sorted(by_type.keys() - found):
        raise ValueError(
            f"config_type_weights has {', '.join(unknown)}, but the training frames' config_type is "
            f"{' or '.join(sorted(found)) or 'never stated'}"
        )
