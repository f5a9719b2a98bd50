"""The layers, and their training, that suit some data and a time. docs/layers.md gives the rules in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchace import Property
from torchace.neighbours import distances
from torchace.runtime.domain import is_condensed

from ..data.dataset import Dataset
from ..data.geometry import radius_holding
from ..solvers.descent.layers import MEAN_RATE, STEP_SCALE

Options = dict[str, Any]

FOR_ENERGIES = ((16, 2, 2, 1), (32, 2, 3, 1), (32, 2, 3, 2), (64, 2, 3, 2), (128, 2, 3, 2))
FOR_TENSORS = ((16, 2, 2, 1), (16, 3, 2, 2), (32, 3, 3, 2), (48, 3, 3, 2), (64, 3, 3, 2))
"""Channels, layers, l_max and hidden_l, each up to twice as costly as the last. Tensors gain more from depth."""

FEWEST_EPOCHS, AMPLE_EPOCHS, MOST_EPOCHS = 60, 180, 1000
"""With time for fewer than the first, the next smaller size is taken, and with more than the second, the next larger.
Beyond the third, the errors hardly fall."""

MOLECULAR_CUTOFF = 5.0
NEIGHBOURS, CUTOFF_RANGE = 40, (4.4, 5.2)
STEP_ATOMS, LARGEST_BATCH = 120, 16
VALID_FRAMES, VALID_RANGE = 25, (0.03, 0.1)

DECAY = {True: 0.4, False: 2.5}
"""The weights' decay over a whole run, as an exponent, with and without forces. Those leave less to be guessed."""

WEIGHT_BESIDE_ATOMS = {True: 0.2, False: 0.3}
"""Of the energy and of other properties of whole structures, whose few labels the layers would learn by heart."""

SAMPLE_ATOMS = 3000


def sizes_for(targets: Sequence[Property]) -> list[Options]:
    """From the smallest to the largest."""
    ladder = FOR_ENERGIES if any(target.source == "energy" for target in targets) else FOR_TENSORS
    return [dict(zip(("channels", "layers", "l_max", "hidden_l"), size, strict=True)) for size in ladder]


def ranges(data: Dataset) -> tuple[float, float]:
    """The layers' cutoff, and twice the typical distance to an atom's nearest neighbour, in Å."""
    frames = [example.frame for example in data.sample(SAMPLE_ATOMS).examples]
    condensed = [frame for frame in frames if is_condensed(frame.atoms, MOLECULAR_CUTOFF)]
    cutoff = MOLECULAR_CUTOFF
    if condensed:
        cutoff = round(max(radius_holding(condensed, NEIGHBOURS, CUTOFF_RANGE[1]), CUTOFF_RANGE[0]), 1)
    nearest = []
    for frame in frames:
        pairs, lengths = distances(frame.atoms, cutoff)
        nearest.append(np.full(len(frame.atoms), cutoff))
        np.minimum.at(nearest[-1], pairs[0], lengths)
    return cutoff, round(1.8 * float(np.median(np.concatenate(nearest))), 1)


def batch_size(data: Dataset) -> int:
    return int(np.clip(round(STEP_ATOMS / data.sizes().mean()), 1, LARGEST_BATCH))


def valid_fraction(data: Dataset) -> float:
    return round(float(np.clip(VALID_FRAMES / len(data), *VALID_RANGE)), 3)


def weight_decay(targets: Sequence[Property], steps: int, learning_rate: float) -> float:
    has_forces = any(target.name == "forces" for target in targets)
    rate = DECAY[has_forces] / (MEAN_RATE * STEP_SCALE * learning_rate * steps)
    return float(f"{min(rate, 0.05):.2g}")


def loss_weights(targets: Sequence[Property]) -> dict[str, float]:
    if not any(target.per_atom for target in targets):
        return {}
    whole = [target for target in targets if not target.per_atom and not target.derivative]
    return {target.name: WEIGHT_BESIDE_ATOMS[target.name == "energy"] for target in whole}
