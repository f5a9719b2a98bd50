"""Which products of one-particle functions make up a basis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from ..irreps import Irrep, harmonic_irrep
from .coupling import Pattern, count_couplings


class Factor(NamedTuple):
    """The one-particle function δ(element) R_n(r) Y_l(r̂). Factors sort in the order of the atomic base."""

    l: int
    element: int  # the neighbour's index in the model's list of elements
    n: int  # from 1

    @property
    def irrep(self) -> Irrep:
        return harmonic_irrep(self.l)


Product = tuple[Factor, ...]
"""Sorted factors. The empty product is the constant."""


@dataclass(frozen=True)
class Selection:
    """A product of K factors is kept if its degree, the sum of n + l_weight l, is at most `max_degree[K - 1]`."""

    max_degree: tuple[float, ...]
    l_weight: float = 1.0

    def __post_init__(self) -> None:
        if not self.max_degree or not all(0 <= limit <= 100 for limit in self.max_degree):
            raise ValueError(
                f"max_degree is {list(self.max_degree)}; give a limit up to 100 for each order, like [12, 10, 8]"
            )
        if not self.l_weight > 0:
            raise ValueError(f"l_weight is {self.l_weight}; it must be positive")

    def degree(self, factor: Factor) -> int:
        """In thousandths, so that sums and comparisons are exact."""
        return 1000 * factor.n + round(1000 * self.l_weight) * factor.l

    def limit(self, order: int) -> int:
        """In thousandths."""
        return round(1000 * self.max_degree[order - 1]) if order else 0

    def candidates(self, elements: int) -> list[Factor]:
        """Every factor that could occur in a product."""
        top = max(self.max_degree)
        grid = (
            Factor(l, element, n)
            for l in range(int(top / self.l_weight) + 1)
            for element in range(elements)
            for n in range(1, int(top) + 1)
        )
        return [factor for factor in grid if self.degree(factor) <= round(1000 * top)]

    def products(self, factors: Sequence[Factor], target: Irrep) -> Iterator[Product]:
        """The products within the limits that couple to `target`, by increasing order."""
        ranked = sorted((self.degree(factor), factor) for factor in factors)

        def extend(chosen: Product, first: int, missing: int, budget: int) -> Iterator[Product]:
            if not missing:
                yield tuple(sorted(chosen))
                return
            for index in range(first, len(ranked)):
                degree, factor = ranked[index]
                if missing * degree > budget:
                    break
                yield from extend((*chosen, factor), index, missing - 1, budget - degree)

        for order in range(len(self.max_degree) + 1):
            for product in extend((), 0, order, self.limit(order)):
                if count_couplings(pattern_of(product), target):
                    yield product


def pattern_of(product: Product) -> Pattern:
    return tuple((factor.irrep, len(list(run))) for factor, run in groupby(product))
