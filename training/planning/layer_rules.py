"""The layers, and their training, that suit some data and a time. docs/layers.md gives the rules in words."""

from collections.abc import Sequence

import numpy as np

from torchace import Property
from torchace.io.frames import Frame
from torchace.runtime.domain import is_condensed

from ..data.dataset import Dataset
from ..objective.schedule import MEAN_RATE
from ..solvers.descent.layers import STEP_SCALE
from .lengths import CUTOFF_OF_SEARCHED_LAYERS, MOLECULAR_CUTOFF, layer_r0
from .open_options import Options

SIZES_FOR_ENERGIES = ((16, 2, 2, 1), (32, 2, 3, 1), (32, 2, 3, 2), (64, 2, 3, 2), (128, 2, 3, 2))
SIZES_FOR_TENSORS = ((16, 2, 2, 1), (16, 3, 2, 2), (32, 3, 3, 2), (48, 3, 3, 2), (64, 3, 3, 2))
"""Channels, layers, l_max and hidden_l, each up to twice as costly as the last. Tensors gain more from depth."""

FEWEST_EPOCHS, AMPLE_EPOCHS, MOST_EPOCHS = 60, 180, 1000
"""With time for fewer than the first, the next smaller size is taken, and with more than the second, the next larger.
Beyond the third, the errors hardly fall."""

STEP_ATOMS_OF_NAMED_LAYERS, STEP_ATOMS_OF_SEARCHED_LAYERS = 150, 120
"""A batch has about this many atoms."""

LARGEST_BATCH_OF_SEARCHED_LAYERS = 16

VALID_FRAMES, VALID_RANGE = 25, (0.03, 0.1)
"""The search holds out this many frames for validation, as long as they make up a share within this range."""

DECAY_WITH_FORCES, DECAY_WITHOUT_FORCES = 0.4, 2.5
"""The weights decay by these exponents over a whole run. Forces leave less to be guessed."""

WEIGHT_OF_ENERGY, WEIGHT_OF_STRUCTURES = 0.2, 0.3
"""Beside labels of atoms, the energy and other properties of whole structures count this much in the loss. The layers
would otherwise learn their few labels by heart."""

MEASURED_ATOMS = 3000
"""The lengths of searched layers are measured in frames with about this many atoms in all."""


def sizes_for(targets: Sequence[Property]) -> list[Options]:
    """Return the options of each size of layers that suits these targets, from the smallest to the largest."""
    ladder = SIZES_FOR_ENERGIES if any(target.source == "energy" for target in targets) else SIZES_FOR_TENSORS
    return [dict(zip(("channels", "layers", "l_max", "hidden_l"), size, strict=True)) for size in ladder]


def cutoff_and_r0(data: Dataset) -> tuple[float, float]:
    """Return the cutoff of searched layers and the scale of their radial functions, in Å."""
    frames = [example.frame for example in data.sample(MEASURED_ATOMS).examples]
    cutoff = CUTOFF_OF_SEARCHED_LAYERS.cutoff([f for f in frames if is_condensed(f.atoms, MOLECULAR_CUTOFF)])
    return cutoff, layer_r0(frames, cutoff)


def batch_size(frames: Sequence[Frame], atoms: int, largest: int) -> int:
    """Return how many of the frames have about this many `atoms`, but at least one and at most `largest`."""
    size = round(atoms * len(frames) / sum(len(frame.atoms) for frame in frames))
    return min(max(size, 1), largest)


def valid_fraction(data: Dataset) -> float:
    """Return the share of the frames to hold out for validation."""
    return round(float(np.clip(VALID_FRAMES / len(data), *VALID_RANGE)), 3)


def weight_decay(targets: Sequence[Property], steps: int, learning_rate: float) -> float:
    """Return `descent.weight_decay` for a run of this many steps in all."""
    decay = DECAY_WITH_FORCES if any(target.name == "forces" for target in targets) else DECAY_WITHOUT_FORCES
    rate = decay / (MEAN_RATE * STEP_SCALE * learning_rate * steps)
    return float(f"{min(rate, 0.05):.2g}")


def loss_weights(targets: Sequence[Property]) -> dict[str, float]:
    """Return the weights in the loss of those targets whose weight is not to be one."""
    if not any(target.per_atom for target in targets):
        return {}
    whole = [target for target in targets if not target.per_atom and not target.derivative]
    return {target.name: WEIGHT_OF_ENERGY if target.name == "energy" else WEIGHT_OF_STRUCTURES for target in whole}
