"""How large sums over neighbours will be, before any structure is seen. New weights are scaled by that."""

from typing import NamedTuple

import torch
from torch import Tensor

from .radial import RadialBasis

DENSITY, CLOSEST = 0.085, 1.0
"""Neighbours are taken to be spread at this many atoms per Å³, as in copper or water, from this distance in Å on."""

POINTS = 200


class NeighbourSums(NamedTuple):
    """The typical size of Σ_j R(r_j) Y_lm(r̂_j) for each radial function, as (functions,)."""

    coherent: Tensor  # for l = 0, where the terms add up
    random: Tensor  # for l > 0, where they have random signs


@torch.no_grad()
def neighbour_sums(radial: RadialBasis) -> NeighbourSums:
    """Estimate the sums of these radial functions over neighbours that are spread evenly, at `DENSITY`."""
    start = min(CLOSEST, radial.cutoff / 2)
    r = torch.linspace(start, radial.cutoff, POINTS).to(radial.cutoffs)
    counts = DENSITY * 4 * torch.pi * r**2 * (r[1] - r[0])
    counts = counts * max(1.0, 4 / float(counts.sum()))  # However short the cutoff, it is meant to hold some.
    first = torch.zeros(POINTS, dtype=torch.long, device=r.device)
    R = radial(r, first, first)
    return NeighbourSums(counts @ R.abs(), (counts @ R.square()).sqrt())
