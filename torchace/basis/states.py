"""The functions of an atom's inputs, and their coupling to the harmonics of a bond.

They are the product basis once more: equivariant polynomials, now in the irreps of the inputs.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate, combinations_with_replacement, groupby, product
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..inputs import Input
from ..irreps import SCALAR, Irrep, harmonic_irrep, parse_irreps
from .cartesian import CartesianBasis
from .coupling import Pattern, count_couplings, couplings
from .selection import Factor, State


class Terms(NamedTuple):
    """Polynomials with fixed coefficients: out[output] = Σ_terms value Π x[monomials], where x[0] is 1."""

    output: Tensor  # (terms,)
    monomials: Tensor  # (terms, order)
    value: Tensor  # (terms,)


class StateTables(NamedTuple):
    cartesian: Sequence[CartesianBasis]  # for each input
    states: Terms  # S, in the variables (1, irreps of the inputs)
    angular: Terms  # [Y_l ⊗ state], in the variables (Y, S)


class Angular(NamedTuple):
    """All of a neighbour's factor but its element and its radial function."""

    l: int
    state: State
    irrep: Irrep


Multiplet = TypeVar("Multiplet", State, Angular)


def _starts(multiplets: Iterable[Multiplet]) -> dict[Multiplet, int]:
    ordered = sorted(set(multiplets))
    return dict(zip(ordered, accumulate((item.irrep.dim for item in ordered), initial=0), strict=False))


def state_rows(factors: Sequence[Factor]) -> dict[State, int]:
    """The first row of each state in S. The constant comes first."""
    return _starts([State(), *(factor.state for factor in factors)])


def angular_rows(factors: Sequence[Factor]) -> dict[Angular, int]:
    return _starts(Angular(f.l, f.state, f.irrep) for f in factors if not f.own)


def _variables(cartesian: Sequence[CartesianBasis]) -> list[tuple[int, Irrep]]:
    return [(k, irrep) for k, basis in enumerate(cartesian) for irrep in parse_irreps(basis.irreps)]


def _pattern(chosen: Sequence[int], variables: Sequence[tuple[int, Irrep]]) -> Pattern:
    return tuple((variables[v][1], len(list(run))) for v, run in groupby(chosen))


def all_states(inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]) -> tuple[State, ...]:
    """Every state but the constant, up to each input's highest power, that some element can have."""
    variables = _variables(cartesian)
    choices = []
    for k, used in enumerate(inputs):
        own = [v for v, (owner, _) in enumerate(variables) if owner == k]
        choices.append(
            [c for power in range(max(used.max_power) + 1) for c in combinations_with_replacement(own, power)]
        )

    states = []
    for chosen in (sum(parts, ()) for parts in product(*choices)):
        powers = tuple(variables[v][0] for v in chosen)
        if not chosen or not np.all([inputs[k].carriers for k in powers], axis=0).any():
            continue
        reachable = {SCALAR}
        for v in chosen:
            reachable = {result for irrep in reachable for result in irrep.products(variables[v][1])}
        for irrep in sorted(reachable):
            states += [
                State(powers, chosen, irrep, c) for c in range(count_couplings(_pattern(chosen, variables), irrep))
            ]
    return tuple(states)


def state_tables(factors: Sequence[Factor], cartesian: Sequence[CartesianBasis]) -> StateTables:
    variables, rows = _variables(cartesian), state_rows(factors)
    first = list(accumulate((irrep.dim for _, irrep in variables), initial=1))
    harmonics = (max(factor.l for factor in factors) + 1) ** 2
    states = (
        (row, _pattern(s.variables, variables), s.irrep, s.copy, [first[v] for v in s.variables])
        for s, row in rows.items()
    )
    angular = (
        (row, ((harmonic_irrep(a.l), 1), (a.state.irrep, 1)), a.irrep, 0, [a.l**2, harmonics + rows[a.state]])
        for a, row in angular_rows(factors).items()
    )
    return StateTables(cartesian, _terms(states, max(1, *(len(s.inputs) for s in rows))), _terms(angular, 2))


def _terms(multiplets: Iterable[tuple[int, Pattern, Irrep, int, list[int]]], width: int) -> Terms:
    """From (first output, pattern, irrep, copy, the first variable of each factor) of each multiplet."""
    pieces = []
    for row, pattern, irrep, copy, firsts in multiplets:
        coupling = couplings(pattern, irrep)
        term = coupling.term[coupling.copy == copy]
        monomials = np.zeros((len(term), width), np.int64)
        monomials[:, : len(firsts)] = coupling.m[term] + firsts
        pieces.append((row + coupling.M[term], monomials, coupling.value[coupling.copy == copy]))
    return Terms._make(torch.from_numpy(np.concatenate(column)) for column in zip(*pieces, strict=True))
