"""Telling a model's own predictions from reference labels."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchace.io.frames import Frame
from torchace.io.provenance import MD_CHECKSUM, PREDICTED, checksum

from .labels import key_in
from .targets import Target


def prediction_notes(frames: Sequence[Frame], targets: Sequence[Target]) -> list[str]:
    """Return a warning for each of our commands whose predictions would be fitted as if they were labels."""
    notes = []
    for command, is_from in (("md", _is_from_md), ("predict", _is_from_predict)):
        if found := [frame for frame in frames if is_from(frame, targets)]:
            notes.append(
                f"the labels of {len(found)} of the {len(frames)} frames are a model's own predictions, written by "
                f"torchace {command}, first in {found[0].origin}; unless you mean to copy that model, label the frames "
                "with your reference method, or choose the reference's labels with --properties.NAME.key"
            )
    return notes


def _is_from_md(frame: Frame, targets: Sequence[Target]) -> bool:
    results = getattr(frame.atoms.calc, "results", {})
    if MD_CHECKSUM not in frame.atoms.info or not _agrees(results.get("forces"), frame.atoms.info[MD_CHECKSUM]):
        return False
    return any(key_in(frame, target) in results for target in targets)


def _is_from_predict(frame: Frame, targets: Sequence[Target]) -> bool:
    marks = dict(re.findall(r"([^:;]+):([\d.]+(?:e[-+]\d+)?)", str(frame.atoms.info.get(PREDICTED, ""))))
    if not marks:
        return False
    entries, keys = dict(frame.entries()), (key_in(frame, target) for target in targets)
    return any(_agrees(entries.get(key), float(marks[key])) for key in keys if key in marks)


def _agrees(values: Any, expected: float) -> bool:
    """Say whether the values have that checksum, to the eight decimals that extended XYZ keeps of each."""
    if values is None or np.asarray(values).dtype.kind != "f" or not expected:
        return False
    relative = 1e-6 if np.size(values) > 1 else 1e-12  # A sum may be in single precision, and an energy may be huge.
    return bool(abs(checksum(values) - expected) <= 1e-8 * np.size(values) + relative * expected)
