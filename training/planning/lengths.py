"""The lengths that follow from the training frames: cutoffs, the scales of radial functions, and the core's radii."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii

from torchace import ModelConfig
from torchace.io.frames import Frame
from torchace.neighbours import distances

from ..data.geometry import radius_holding

MOLECULAR_CUTOFF = 5.0
"""Every kind of model gets this cutoff for molecules, in Å."""

CORE_FRACTION = 0.8
"""The core of a pair of elements ends at this fraction of the pair's shortest distance."""

LAYER_R0_IN_BONDS = 1.8
"""The r0 of searched layers is this many times the typical distance to an atom's nearest neighbour."""


class CutoffRule(NamedTuple):
    """A cutoff that holds so many `neighbours` on average, but lies between `shortest` and `longest`, in Å."""

    neighbours: int
    shortest: float
    longest: float

    def cutoff(self, cells: Sequence[Frame]) -> float:
        """Return the cutoff for these periodic frames in Å, or that of molecules if there are none."""
        if not cells:
            return MOLECULAR_CUTOFF
        return round(max(radius_holding(cells, self.neighbours, self.longest), self.shortest), 1)


USUAL_CUTOFF = CutoffRule(55, 4.5, 6.0)
"""The rule for a complete basis that is fitted to derivatives, and for layers that the config names."""

CUTOFF_OF_BASIS_WITHOUT_DERIVATIVES = USUAL_CUTOFF._replace(neighbours=110)
"""It is derivatives that cost per neighbour, so a complete basis can reach further without them."""

CUTOFF_OF_SEARCHED_LAYERS = CutoffRule(40, 4.4, 5.2)
"""The rule for layers whose size and epochs the search chooses."""


def basis_r0(elements: Sequence[str], stated: Mapping[str, float], shortest: Mapping[str, float]) -> dict[str, float]:
    """Return the r0 of the complete basis for each pair of elements, in Å.

    Unless it is `stated`, it is twice the geometric mean of the pair's `shortest` distance and the shortest of all.
    """
    chosen = {}
    for a, b in combinations_with_replacement(elements, 2):
        if f"{b}-{a}" not in stated:
            own = shortest.get(f"{a}-{b}", _bond_length(a, b))
            chosen[f"{a}-{b}"] = round(2 * float(np.sqrt(own * min(shortest.values(), default=own))), 2)
    return {**chosen, **stated}


def layer_r0(frames: Sequence[Frame], cutoff: float) -> float:
    """Return the r0 of searched layers with this cutoff, in Å."""
    nearest = []
    for frame in frames:
        pairs, lengths = distances(frame.atoms, cutoff)
        nearest.append(np.full(len(frame.atoms), cutoff))
        np.minimum.at(nearest[-1], pairs[0], lengths)
    return round(LAYER_R0_IN_BONDS * float(np.median(np.concatenate(nearest))), 1)


def core_radii(model: ModelConfig, shortest: Mapping[str, float]) -> dict[str, float]:
    """Return each pair's core radius in Å, well inside its `shortest` distance, so the core takes no part in a fit."""
    elements = sorted(model.elements or (), key=atomic_numbers.__getitem__)
    radii = {}
    for a, b in combinations_with_replacement(elements, 2):
        pair, bond = f"{a}-{b}", _bond_length(a, b)
        cutoff = model.pair_cutoffs.get(pair, model.pair_cutoffs.get(f"{b}-{a}", model.cutoff)) or np.inf
        closest = shortest.get(pair, np.inf)
        # The shortest distance of a rare pair says little, so no core reaches much beyond the length of a bond.
        largest = bond + 0.5 if closest < np.inf else 0.7 * bond
        chosen = round(float(min(CORE_FRACTION * min(closest, cutoff), largest)), 2)
        radii[pair] = model.core_radii.get(pair, model.core_radii.get(f"{b}-{a}", chosen))
        if radii[pair] > closest:
            raise ValueError(
                f"model.core_radii of {pair} is beyond the shortest distance in the training data, {closest:.3f} Å"
            )
    model.pair_matrix("core_radii", model.core_radii, 0.0)  # It refuses a stated pair that the model lacks.
    return radii


def _bond_length(a: str, b: str) -> float:
    return covalent_radii[atomic_numbers[a]] + covalent_radii[atomic_numbers[b]]
