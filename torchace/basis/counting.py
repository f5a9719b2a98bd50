"""The size of a basis, from characters alone: nothing is enumerated or coupled."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from ..irreps import SCALAR, Irrep
from .selection import Factor, Powers, Selection

Graded = dict[Powers, dict[int, np.ndarray]]
"""A character, split by the powers of the inputs and by degree."""


class _GroupGrid:
    """A quadrature over inversion, time reversal, rotations of the lattice and rotations of the spins.

    A representation with the character χ contains an irrep Σ_g measure(g) χ(g) χ_irrep(g) times. A character depends
    on a rotation only through its angle θ, which has the weight 1 - cos θ. The sum is exact as long as the product of
    the two characters holds no angular momenta beyond the given l and s.
    """

    def __init__(self, l: int, s: int) -> None:
        self.lattice_angles = 2 * np.pi * np.arange(l + 2) / (l + 2)
        self.spin_angles = 2 * np.pi * np.arange(s + 2) / (s + 2)
        lattice = (1 - np.cos(self.lattice_angles)) / len(self.lattice_angles)
        spin = (1 - np.cos(self.spin_angles)) / len(self.spin_angles)
        self.measure = np.outer(lattice, spin) / 4  # Inversion and time reversal make four copies of each rotation.

    def character(self, irrep: Irrep, power: int = 1) -> np.ndarray:
        """Return the irrep's χ(g^power), as (inversion, time reversal, lattice angles, spin angles)."""
        signs = np.outer([1, irrep.p**power], [1, irrep.t**power])
        lattice = _rotation_character(irrep.l, self.lattice_angles, power)
        spin = _rotation_character(irrep.s, self.spin_angles, power)
        return np.multiply.outer(signs, np.outer(lattice, spin))


def _rotation_character(j: int, angles: np.ndarray, power: int) -> np.ndarray:
    """Return χ_j(power θ) = Σ_m cos(m power θ), for m from -j to j."""
    return np.cos(power * np.outer(np.arange(-j, j + 1), angles)).sum(0)


def count_functions(factors: Sequence[Factor], selection: Selection, target: Irrep, elements: int) -> list[int]:
    """Return for each central element the number of basis functions that transform as `target`.

    The products of K factors carry the symmetric power of the one-particle representation. Its character h_K follows
    from Newton's identity K h_K(g) = Σ_k χ(g^k) h_(K-k)(g), is multiplied by the centre's, and projected on the target.
    """
    spin_power = sum(max(used.max_power) * used.tensor.rank for used in selection.inputs)
    top_l = int(max(selection.max_degree) / selection.l_weight) + spin_power
    top_s = spin_power if any(factor.irrep.s for factor in factors) else 0
    group = _GroupGrid(top_l + target.l, top_s + target.s)

    @cache
    def highest_useful_degree(order: int, powers: Powers) -> int:
        """Return the degree beyond which a product is neither in the basis nor part of a longer one that is."""
        return max(selection.limit(later, powers) for later in selection.orders[order:])

    def power_sum(power: int) -> Graded:
        """Return χ(g^power) of the neighbours' one-particle functions."""
        counts = Counter((f.state.inputs, selection.degree(f), f.irrep) for f in factors if not f.own)
        result: Graded = {}
        for (powers, degree, irrep), copies in counts.items():
            by_degree = result.setdefault(tuple(sorted(power * powers)), {})
            by_degree[power * degree] = by_degree.get(power * degree, 0) + copies * group.character(irrep, power)
        return result

    def add_product(result: Graded, left: Graded, right: Graded, order: int) -> None:
        """Add left × right / order to the result, without the degrees that are of no use."""
        for left_powers, right_powers in product(left, right):
            powers = tuple(sorted(left_powers + right_powers))
            top = highest_useful_degree(order, powers)
            for (left_degree, a), (right_degree, b) in product(left[left_powers].items(), right[right_powers].items()):
                degree = left_degree + right_degree
                if degree <= top:
                    by_degree = result.setdefault(powers, {})
                    by_degree[degree] = by_degree.get(degree, 0) + a * b / order

    one: Graded = {(): {0: group.character(SCALAR)}}
    power_sums = {power: power_sum(power) for power in selection.orders[1:]}
    symmetric = [one]
    for order in selection.orders[1:]:
        symmetric.append({})
        for power in range(1, order + 1):
            add_product(symmetric[order], power_sums[power], symmetric[order - power], order)

    projector = group.character(target) * group.measure

    @cache
    def with_centre(own: Powers, own_degree: int, irrep: Irrep) -> int:
        """Return the number of functions that have this factor of the centre."""
        total = 0.0
        for order, h in enumerate(symmetric):
            for powers, by_degree in h.items():
                top = selection.limit(order, own + powers) - own_degree
                within_limit = sum(chi for degree, chi in by_degree.items() if degree <= top)
                total += np.sum(within_limit * group.character(irrep) * projector)
        return round(total)

    sizes = [with_centre((), 0, SCALAR)] * elements
    own_factors = [factor for factor in factors if factor.own]
    for element, factor in product(range(elements), own_factors):
        if selection.applies(factor.state, element):
            sizes[element] += with_centre(factor.state.inputs, selection.degree(factor), factor.irrep)
    return sizes
