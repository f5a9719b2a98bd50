"""The size of a basis, from characters alone: nothing is enumerated or coupled."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from ..irreps import Irrep
from .selection import Factor, Selection


def count_functions(factors: Sequence[Factor], selection: Selection, target: Irrep) -> int:
    """The number of basis functions of one central element that transform as `target`.

    The products of K factors carry the symmetric power of the one-particle representation. Its character h_K, graded
    by degree, follows from Newton's identity K h_K(g) = Σ_k χ(g^k) h_(K-k)(g), and is then projected on the target.
    """
    orders = range(len(selection.max_degree) + 1)
    top = max(map(selection.limit, orders))
    classes = Counter((selection.degree(factor), factor.irrep) for factor in factors)

    # A uniform grid integrates the trigonometric polynomials that occur exactly.
    points = int(max(selection.max_degree) / selection.l_weight) + target.l + 3
    angles = 2 * np.pi * np.arange(points) / points
    measure = (1 - np.cos(angles)) / (2 * points)

    def character(irrep: Irrep, power: int) -> np.ndarray:
        """χ(g^power), as (2, angles) for rotations without and with inversion."""
        rotation = np.cos(power * np.outer(np.arange(-irrep.l, irrep.l + 1), angles)).sum(0)
        return np.outer([1, irrep.p**power], rotation)

    power_sums: list[dict[int, np.ndarray]] = [defaultdict(lambda: np.zeros((2, points))) for _ in orders]
    for power in orders[1:]:
        for (degree, irrep), copies in classes.items():
            if power * degree <= top:
                power_sums[power][power * degree] += copies * character(irrep, power)

    symmetric: list[dict[int, np.ndarray]] = [{0: np.ones((2, points))}]
    for order in orders[1:]:
        symmetric.append(defaultdict(lambda: np.zeros((2, points))))
        for power in range(1, order + 1):
            for degree, chi in power_sums[power].items():
                for rest, h in symmetric[order - power].items():
                    if degree + rest <= top:
                        symmetric[order][degree + rest] += chi * h / order

    total = sum(h for order in orders for degree, h in symmetric[order].items() if degree <= selection.limit(order))
    return round(float(np.sum(total * character(target, 1) * measure)))
