"""The order and the degree limits of a complete basis of a given size."""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from torchace import ModelConfig, Property
from torchace.model.build import basis_sizes

from ..data.dataset import Dataset

DEGREE_PROFILE = (1.2, 1.15, 1.0, 0.85, 0.7, 0.6)
"""The limits for orders 1, 2, ... relative to each other. High orders cost the most and add the least."""

MAX_DEGREE, MAX_DEGREE_OF_LOW_ORDERS = 17, 13
"""The highest multiples of the profile. For orders up to 2, a basis of a given size reaches costly values of l."""


def usual_order(data: Dataset, elements: int) -> int:
    """Return the correlation order that suits these frames, with this number of elements."""
    if not any(example.frame.atoms.pbc.any() for example in data.examples) and data.sizes().max() <= 3:
        return 2  # An atom has at most two neighbours.
    return 4 if elements == 1 else 3


def degrees_within(model: ModelConfig, target: Property, order: int, size: int) -> tuple[float, ...]:
    """Return the highest degree limits, in proportion to DEGREE_PROFILE, that keep a basis within a size.

    Args:
        model: The config of the model, whose own limits are passed over.
        target: The property that the basis is for.
        order: The correlation order, which is the number of limits.
        size: The most weights of any one irrep.
    """
    profile = (*DEGREE_PROFILE, *DEGREE_PROFILE[-1:] * order)[:order]
    highest = MAX_DEGREE_OF_LOW_ORDERS if order <= 2 else MAX_DEGREE
    scales = np.arange(min(1 + model.l_weight * target.rank, 12), highest + 0.01, 0.125)
    ladder = list(dict.fromkeys(tuple(round(2 * scale * share) / 2 for share in profile) for scale in scales))

    def largest(limits: tuple[float, ...]) -> int:
        return max(count for _, count in basis_sizes(replace(model, max_degree=limits), target))

    return ladder[max(bisect_right(ladder, size, key=largest) - 1, 0)]
