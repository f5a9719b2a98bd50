"""Which products of one-particle functions make up a basis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import NamedTuple

from ..inputs import Input
from ..irreps import SCALAR, Irrep, harmonic_irrep
from .coupling import Group, Pattern, count_couplings

MAX_ORDER = 12
"""A product may have at most this many factors of neighbours."""

MAX_L = 30
"""The highest angular momentum that the degree limits may reach in a scalar."""

Powers = tuple[int, ...]
"""The indices of the inputs in a product, sorted, each as often as its power."""


class State(NamedTuple):
    """An equivariant polynomial in one atom's inputs. A moment's are solid harmonics times (|m|² - m0²)^k."""

    inputs: Powers = ()
    variables: tuple[int, ...] = ()  # for each factor, its index among the irreps of all inputs
    irrep: Irrep = SCALAR
    copy: int = 0

    @property
    def length_power(self) -> int:
        """The power of |m|² - m0², which is the only variable that counts as two powers of its input."""
        return len(self.inputs) - len(self.variables)


class Factor(NamedTuple):
    """A one-particle function: δ(element) R_n(r) [Y_l(r̂) ⊗ state] of a neighbour, or the centre's own state, A0.

    Factors sort in the order of the atomic base.
    """

    own: bool
    irrep: Irrep
    element: int  # the neighbour's index in the model's list of elements, or -1 for the centre
    n: int  # from 1, or 0 for the centre
    l: int
    state: State = State()

    @classmethod
    def plain(cls, l: int, element: int, n: int) -> "Factor":
        """Return a neighbour's function R_n Y_l, which depends on no input."""
        return cls(False, harmonic_irrep(l), element, n, l)


Product = tuple[Factor, ...]
"""Sorted factors, of which at most one is the centre's. The empty product is the constant."""


@dataclass(frozen=True)
class Selection:
    """The rule that chooses the products of a basis.

    A product of K neighbours' factors is kept if its degree is at most `max_degree[K - 1]`, and if it is within the
    limits of each input that it contains:

        degree = Σ_factors (n + l_weight l) + Σ_inputs weight × power
    """

    max_degree: tuple[float, ...]
    l_weight: float = 1.0
    inputs: tuple[Input, ...] = ()
    states: tuple[State, ...] = ()
    absent: tuple[int, ...] = ()  # elements without factors of their own, since another stands for them

    def __post_init__(self) -> None:
        if not self.max_degree or not all(0 <= limit <= 100 for limit in self.max_degree):
            raise ValueError(
                f"max_degree is {list(self.max_degree)}; give a limit up to 100 for each order, like [12, 10, 8]"
            )
        if not self.l_weight > 0:
            raise ValueError(f"l_weight is {self.l_weight}; it must be positive")
        if len(self.max_degree) > MAX_ORDER:
            raise ValueError(f"max_degree has {len(self.max_degree)} orders, and the limit is {MAX_ORDER}; shorten it")
        # In a scalar, the highest l of a product occurs twice, or is made up by the others.
        l = int((max(self.max_degree[1:], default=0) - 2) / (2 * self.l_weight))
        if l > MAX_L:
            raise ValueError(f"max_degree reaches l = {l}, and the limit of l is {MAX_L}; lower it or raise l_weight")

    @property
    def orders(self) -> range:
        """The numbers of neighbours' factors that a product may have, from 0 on."""
        return range(len(self.max_degree) + 1)

    def degree(self, factor: Factor) -> int:
        """Return the degree of a factor in thousandths, so that sums and comparisons are exact."""
        of_state = sum(round(1000 * self.inputs[k].weight) for k in factor.state.inputs)
        return 1000 * factor.n + round(1000 * self.l_weight) * factor.l + of_state

    def limit(self, order: int, powers: Powers = ()) -> int:
        """Return the highest degree, in thousandths, for so many factors with these powers, or -1 if none is kept.

        More powers never raise it.
        """
        limits = [_clamped_entry(self.max_degree, order - 1)]
        for k in set(powers):
            used = self.inputs[k]
            if powers.count(k) > _clamped_entry(used.max_power, order):
                return -1
            if used.max_degree and order:
                limits.append(used.max_degree[order - 1] if order <= len(used.max_degree) else -1)
        return round(1000 * min(limits))

    def applies(self, state: State, element: int) -> bool:
        """Return whether the element carries every input of the state."""
        return all(self.inputs[k].carriers[element] for k in state.inputs)

    def candidates(self, elements: int) -> list[Factor]:
        """Return every factor that could occur in a product, for so many elements."""
        found = [Factor(True, state.irrep, -1, 0, 0, state) for state in self.states]
        # What all atoms share enters through the centre alone: as a neighbour's factor it would add nothing new.
        per_atom = [state for state in self.states if all(self.inputs[k].tensor.per_atom for k in state.inputs)]
        for state in (State(), *per_atom):
            carriers = [e for e in range(elements) if self.applies(state, e) and e not in self.absent]
            top = max(self.limit(order, state.inputs) for order in self.orders[1:])
            for l in range(int(top / 1000 / self.l_weight) + 1):
                spare = top - self.degree(Factor(False, SCALAR, 0, 0, l, state))
                found += [
                    Factor(False, irrep, element, n, l, state)
                    for irrep in harmonic_irrep(l).products(state.irrep)
                    for element in carriers
                    for n in range(1, spare // 1000 + 1)
                ]
        return found

    def products(self, factors: Sequence[Factor], target: Irrep) -> Iterator[Product]:
        """Yield the products within the limits that couple to `target`, by increasing order."""
        ranked = sorted((self.degree(factor), factor) for factor in factors if not factor.own)
        limit = cache(self.limit)

        def extend(
            order: int, chosen: Product, powers: Powers, spent: int, first: int, missing: int
        ) -> Iterator[Product]:
            """Yield every way to add `missing` factors from `ranked[first:]` to those of the degree `spent`."""
            budget = limit(order, powers) - spent
            if not missing:
                if budget >= 0:
                    yield tuple(sorted(chosen))
                return
            for index in range(first, len(ranked)):
                degree, factor = ranked[index]
                if missing * degree > budget:
                    break
                new_powers = powers + factor.state.inputs
                yield from extend(order, (*chosen, factor), new_powers, spent + degree, index, missing - 1)

        starts: list[tuple[Product, Powers, int]] = [((), (), 0)]
        starts += [((factor,), factor.state.inputs, self.degree(factor)) for factor in sorted(factors) if factor.own]
        for order in self.orders:
            for centre, powers, spent in starts:
                for product in extend(order, centre, powers, spent, first=0, missing=order):
                    if count_couplings(pattern_of(product), target):
                        yield product


def _clamped_entry(limits: Sequence[float], index: int) -> float:
    """Return limits[index], or the first or last entry for an index beyond that end."""
    return limits[min(max(index, 0), len(limits) - 1)]


def pattern_of(product: Product) -> Pattern:
    """Return the irrep and the power of each distinct factor of a product."""
    return tuple(Group(factor.irrep, len(list(run))) for factor, run in groupby(product))
