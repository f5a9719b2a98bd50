"""The functions of an atom's inputs, and their coupling to the harmonics of a bond.

They are the product basis once more: equivariant polynomials, now in the irreps of the inputs.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, combinations_with_replacement, groupby, product
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..inputs import Input
from ..irreps import SCALAR, Irrep, harmonic_irrep, parse_irreps
from .cartesian import CartesianBasis
from .coupling import Group, Pattern, count_couplings, couplings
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


class Variable(NamedTuple):
    """One irrep of an input."""

    owner: int
    irrep: Irrep
    power: int = 1
    traceless: bool = False


def input_variables(inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]) -> list[Variable]:
    """A moment has two: its direction, in solid harmonics, and |m|² - m0².

    Plain powers of |m|² span the same space, but where all moments have one length they equal the constant, and a fit
    would share the chemical energy out among them.
    """
    variables = []
    for k, (used, basis) in enumerate(zip(inputs, cartesian, strict=True)):
        moment = used.tensor.name == "magmoms"
        variables += [Variable(k, irrep, traceless=moment) for irrep in parse_irreps(basis.irreps)]
        variables += [Variable(k, SCALAR, power=2)] * moment
    return variables


def _pattern(chosen: Sequence[int], variables: Sequence[Variable]) -> Pattern:
    return tuple(Group(variables[v].irrep, len(list(run)), variables[v].traceless) for v, run in groupby(chosen))


def _choices(used: Input, owner: int, variables: Sequence[Variable]) -> Iterator[tuple[int, ...]]:
    """The products of one input's variables, up to its highest power."""
    own, top = [v for v, variable in enumerate(variables) if variable.owner == owner], max(used.max_power)
    for chosen in (c for count in range(top + 1) for c in combinations_with_replacement(own, count)):
        # The square of a collinear moment is all trace.
        squared = any(group.traceless and group.irrep.dim == 1 < group.power for group in _pattern(chosen, variables))
        if sum(variables[v].power for v in chosen) <= top and not squared:
            yield chosen


def all_states(inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]) -> tuple[State, ...]:
    """Every state but the constant, up to each input's highest power, that some element can have."""
    variables, states = input_variables(inputs, cartesian), []
    for chosen in (sum(parts, ()) for parts in product(*(_choices(u, k, variables) for k, u in enumerate(inputs)))):
        powers = tuple(variables[v].owner for v in chosen for _ in range(variables[v].power))
        if not chosen or not np.all([inputs[k].carriers for k in powers], axis=0).any():
            continue
        reachable = {SCALAR}
        for v in chosen:
            reachable = {result for irrep in reachable for result in irrep.products(variables[v].irrep)}
        for irrep in sorted(reachable):
            states += [
                State(powers, chosen, irrep, c) for c in range(count_couplings(_pattern(chosen, variables), irrep))
            ]
    return tuple(states)


def state_tables(
    factors: Sequence[Factor], inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]
) -> StateTables:
    variables, rows = input_variables(inputs, cartesian), state_rows(factors)
    first = list(accumulate((variable.irrep.dim for variable in variables), initial=1))
    harmonics = (max(factor.l for factor in factors) + 1) ** 2
    states = (
        (row, _pattern(s.variables, variables), s.irrep, s.copy, [first[v] for v in s.variables])
        for s, row in rows.items()
    )
    angular = (
        (row, (Group(harmonic_irrep(a.l), 1), Group(a.state.irrep, 1)), a.irrep, 0, [a.l**2, harmonics + rows[a.state]])
        for a, row in angular_rows(factors).items()
    )
    return StateTables(cartesian, terms_of(states, max(1, *(len(s.inputs) for s in rows))), terms_of(angular, 2))


def terms_of(multiplets: Iterable[tuple[int, Pattern, Irrep, int, list[int]]], width: int) -> Terms:
    """From (first output, pattern, irrep, copy, the first variable of each factor) of each multiplet."""
    pieces = []
    for row, pattern, irrep, copy, firsts in multiplets:
        coupling = couplings(pattern, irrep)
        term = coupling.term[coupling.copy == copy]
        monomials = np.zeros((len(term), width), np.int64)
        monomials[:, : len(firsts)] = coupling.m[term] + firsts
        pieces.append((row + coupling.M[term], monomials, coupling.value[coupling.copy == copy]))
    return Terms._make(torch.from_numpy(np.concatenate(column)) for column in zip(*pieces, strict=True))
