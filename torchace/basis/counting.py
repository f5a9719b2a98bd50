"""The size of a basis, from characters alone: nothing is enumerated or coupled."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from ..irreps import SCALAR, Irrep
from .selection import Factor, Powers, Selection

Graded = dict[Powers, dict[int, np.ndarray]]
"""A character, split by the powers of the inputs and by degree."""


class Group:
    """Inversion, time reversal, and a grid of lattice and of spin rotations that is exact up to the given l and s."""

    def __init__(self, l: int, s: int) -> None:
        self.angles = [2 * np.pi * np.arange(top + 2) / (top + 2) for top in (l, s)]
        lattice, spin = ((1 - np.cos(angles)) / len(angles) for angles in self.angles)
        self.measure = np.outer(lattice, spin) / 4

    def character(self, irrep: Irrep, power: int = 1) -> np.ndarray:
        """χ(g^power), as (inversion, time reversal, lattice angles, spin angles)."""
        pairs = zip((irrep.l, irrep.s), self.angles, strict=True)
        lattice, spin = (np.cos(power * np.outer(np.arange(-j, j + 1), angles)).sum(0) for j, angles in pairs)
        return np.multiply.outer(np.outer([1, irrep.p**power], [1, irrep.t**power]), np.outer(lattice, spin))


def count_functions(factors: Sequence[Factor], selection: Selection, target: Irrep, elements: int) -> list[int]:
    """For each central element, the number of basis functions that transform as `target`.

    The products of K factors carry the symmetric power of the one-particle representation. Its character h_K follows
    from Newton's identity K h_K(g) = Σ_k χ(g^k) h_(K-k)(g), is multiplied by the centre's, and projected on the target.
    """
    spin_power = sum(max(used.max_power) * used.tensor.rank for used in selection.inputs)
    top_l = int(max(selection.max_degree) / selection.l_weight) + spin_power
    group = Group(top_l + target.l, spin_power * any(factor.irrep.s for factor in factors) + target.s)
    reach = cache(lambda order, powers: max(selection.limit(later, powers) for later in selection.orders[order:]))

    def graded(chosen: Iterable[Factor], power: int = 1) -> Graded:
        result: Graded = {}
        for (powers, degree, irrep), copies in Counter(
            (f.state.inputs, selection.degree(f), f.irrep) for f in chosen
        ).items():
            by_degree = result.setdefault(tuple(sorted(power * powers)), {})
            by_degree[power * degree] = by_degree.get(power * degree, 0) + copies * group.character(irrep, power)
        return result

    def add_product(result: Graded, left: Graded, right: Graded, order: int) -> None:
        for (some, lefts), (others, rights) in ((a, b) for a in left.items() for b in right.items()):
            powers = tuple(sorted(some + others))
            top = reach(order, powers)
            for degree, a, b in ((d + e, a, b) for d, a in lefts.items() for e, b in rights.items() if d + e <= top):
                by_degree = result.setdefault(powers, {})
                by_degree[degree] = by_degree.get(degree, 0) + a * b / order

    one: Graded = {(): {0: group.character(SCALAR)}}
    power_sums = {power: graded((f for f in factors if not f.own), power) for power in selection.orders[1:]}
    symmetric = [one]
    for order in selection.orders[1:]:
        symmetric.append({})
        for power in range(1, order + 1):
            add_product(symmetric[order], power_sums[power], symmetric[order - power], order)

    projector = group.character(target) * group.measure

    @cache
    def with_centre(own: Powers, own_degree: int, irrep: Irrep) -> int:
        total = 0.0
        for order, h in enumerate(symmetric):
            for powers, by_degree in h.items():
                top = selection.limit(order, own + powers) - own_degree
                total += np.sum(
                    sum(chi for d, chi in by_degree.items() if d <= top) * group.character(irrep) * projector
                )
        return round(total)

    centres = [factor for factor in factors if factor.own]
    return [
        with_centre((), 0, SCALAR)
        + sum(
            with_centre(f.state.inputs, selection.degree(f), f.irrep) for f in centres if selection.applies(f.state, e)
        )
        for e in range(elements)
    ]
