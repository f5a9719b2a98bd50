"""The irreducible parts of a tensor's labels, which the plots show and the warnings judge one by one."""

from typing import NamedTuple

import numpy as np

from torchace.irreps import Irrep
from torchace.nn import Readout

from ..data.targets import SYMMETRY_TOLERANCE
from ..objective.errors import Comparison

SINGLE_PRECISION = 1e-6


class TensorPart(NamedTuple):
    """A part of a tensor, as Cartesian components. Unlike orthonormal ones, those are in the tensor's own unit."""

    title: str
    meaning: str
    projection: np.ndarray | None  # (3^rank, components), or None for the whole tensor


def parts_of(readout: Readout | None, comparison: Comparison) -> list[TensorPart]:
    """Return a part for each irrep, or the whole tensor if that is irreducible or no label has all components."""
    target = comparison.target
    if readout is None or not (target.rank < 2 or np.isfinite(comparison.labels).all(1).any()):
        return [TensorPart(target.name, "", None)]
    if target.rank < 2:
        return [TensorPart(f"{target.name}, {readout.irreps[0]}", "", None)]
    blocks = readout.matrix.split([irrep.dim for irrep in readout.irreps])
    return [
        _part(f"{target.name}, {irrep}", irrep, block.numpy(force=True), target.shape)
        for irrep, block in zip(readout.irreps, blocks, strict=True)
    ]


def _part(title: str, irrep: Irrep, rows: np.ndarray, shape: tuple[int, ...]) -> TensorPart:
    """Return the components that the irrep can fill. An invariant is one number, so its largest stands for it."""
    projection = rows.T @ rows
    weights = np.diag(projection)
    names = {0: "isotropic part: trace / 3", 1: "antisymmetric part", 2: "symmetric traceless part"}
    if irrep.l:
        return TensorPart(title, names[irrep.l] if len(shape) == 2 else "", projection[:, weights > 1e-9])
    largest = int(weights.round(9).argmax())
    component = "".join("xyz"[axis] for axis in np.unravel_index(largest, shape))
    meaning = names[0] if len(shape) == 2 else f"isotropic part: component {component}"
    return TensorPart(title, meaning, projection[:, [largest]])


def last_digit(labels: np.ndarray) -> float:
    """Return the step that a file has rounded the labels to, or zero. One above 1 % of their size does not count."""
    known = labels[np.isfinite(labels)]
    for decimals in range(11):
        step = 10.0**-decimals
        if step < 1e-2 * np.abs(known).max() and np.abs(known - known.round(decimals)).max() < 1e-3 * step:
            return step
    return 0.0


def constant_value(labels: np.ndarray, size: float, step: float) -> float | None:
    """Return the value of a part of the labels if it is zero or constant apart from rounding, and otherwise None.

    Args:
        labels: The part.
        size: The largest component of the whole labels.
        step: Their last digit.
    """
    if not len(labels := labels[np.isfinite(labels)]):
        return None
    if np.abs(labels).max() <= max(step, SYMMETRY_TOLERANCE * size):
        return 0.0
    return float(labels.mean()) if len(labels) > 1 and np.ptp(labels) <= max(step, SINGLE_PRECISION * size) else None
