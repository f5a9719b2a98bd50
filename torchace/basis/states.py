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


class PolynomialTerms(NamedTuple):
    """Polynomials with fixed coefficients: out[output] = Σ_terms value Π x[monomials], where x[0] is 1."""

    output: Tensor  # (terms,)
    monomials: Tensor  # (terms, order)
    value: Tensor  # (terms,)


class StateTables(NamedTuple):
    """The polynomials that lead from the inputs to the states S, and on to the angular part of a neighbour's factor."""

    cartesian: Sequence[CartesianBasis]  # for each input
    states: PolynomialTerms  # S, in the variables (1, irreps of the inputs)
    angular: PolynomialTerms  # [Y_l ⊗ state], in the variables (Y, S)


class Angular(NamedTuple):
    """All of a neighbour's factor but its element and its radial function."""

    l: int
    state: State
    irrep: Irrep


Multiplet = TypeVar("Multiplet", State, Angular)


def _starts(multiplets: Iterable[Multiplet]) -> dict[Multiplet, int]:
    """Return the first row of each distinct multiplet, when they are stacked in sorted order."""
    ordered = sorted(set(multiplets))
    return dict(zip(ordered, accumulate((item.irrep.dim for item in ordered), initial=0), strict=False))


def state_rows(factors: Sequence[Factor]) -> dict[State, int]:
    """Return the first row in S of each state that the factors use. The constant comes first."""
    return _starts([State(), *(factor.state for factor in factors)])


def angular_rows(factors: Sequence[Factor]) -> dict[Angular, int]:
    """Return the first row of each angular function that the neighbours' factors use."""
    return _starts(Angular(f.l, f.state, f.irrep) for f in factors if not f.own)


class InputVariable(NamedTuple):
    """One irrep of an input."""

    owner: int  # the index of the input
    irrep: Irrep
    power: int = 1  # how many powers of the input it counts as
    traceless: bool = False  # as in `Group`


def input_variables(inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]) -> list[InputVariable]:
    """Return the irreps of all inputs. A moment has two: its direction, in solid harmonics, and |m|² - m0².

    Plain powers of |m|² span the same space, but where all moments have one length they equal the constant, and a fit
    would share the chemical energy out among them.
    """
    variables = []
    for k, (used, basis) in enumerate(zip(inputs, cartesian, strict=True)):
        moment = used.tensor.name == "magmoms"
        variables += [InputVariable(k, irrep, traceless=moment) for irrep in parse_irreps(basis.irreps)]
        if moment:
            variables.append(InputVariable(k, SCALAR, power=2))
    return variables


def _pattern(chosen: Sequence[int], variables: Sequence[InputVariable]) -> Pattern:
    return tuple(Group(variables[v].irrep, len(list(run)), variables[v].traceless) for v, run in groupby(chosen))


def _choices(used: Input, owner: int, variables: Sequence[InputVariable]) -> Iterator[tuple[int, ...]]:
    """Yield the products of one input's variables, up to its highest power."""
    own = [v for v, variable in enumerate(variables) if variable.owner == owner]
    top = max(used.max_power)
    for count in range(top + 1):
        for chosen in combinations_with_replacement(own, count):
            # The square of a collinear moment is all trace.
            pattern = _pattern(chosen, variables)
            all_trace = any(group.traceless and group.irrep.dim == 1 and group.power > 1 for group in pattern)
            if sum(variables[v].power for v in chosen) <= top and not all_trace:
                yield chosen


def all_states(inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]) -> tuple[State, ...]:
    """Return every state but the constant that some element can have, up to each input's highest power."""
    variables = input_variables(inputs, cartesian)
    choices_by_input = [_choices(used, k, variables) for k, used in enumerate(inputs)]
    states = []
    for parts in product(*choices_by_input):
        chosen = sum(parts, ())
        powers = tuple(variables[v].owner for v in chosen for _ in range(variables[v].power))
        if not chosen or not np.all([inputs[k].carriers for k in powers], axis=0).any():
            continue
        reachable = {SCALAR}
        for v in chosen:
            reachable = {result for irrep in reachable for result in irrep.products(variables[v].irrep)}
        for irrep in sorted(reachable):
            copies = count_couplings(_pattern(chosen, variables), irrep)
            states += [State(powers, chosen, irrep, copy) for copy in range(copies)]
    return tuple(states)


def state_tables(
    factors: Sequence[Factor], inputs: Sequence[Input], cartesian: Sequence[CartesianBasis]
) -> StateTables:
    """Return the polynomials for the states and the angular functions that these factors use."""
    variables = input_variables(inputs, cartesian)
    rows = state_rows(factors)

    first_component = list(accumulate((variable.irrep.dim for variable in variables), initial=1))
    states = []
    for state, row in rows.items():
        firsts = [first_component[v] for v in state.variables]
        states.append((row, _pattern(state.variables, variables), state.irrep, state.copy, firsts))
    highest_power = max(len(state.inputs) for state in rows)

    harmonics = (max(factor.l for factor in factors) + 1) ** 2
    angular = []
    for (l, state, irrep), row in angular_rows(factors).items():
        pattern = (Group(harmonic_irrep(l), 1), Group(state.irrep, 1))
        angular.append((row, pattern, irrep, 0, [l**2, harmonics + rows[state]]))
    return StateTables(cartesian, terms_of(states, max(1, highest_power)), terms_of(angular, 2))


def terms_of(multiplets: Iterable[tuple[int, Pattern, Irrep, int, list[int]]], width: int) -> PolynomialTerms:
    """Return the terms of some multiplets, with monomials padded to `width` factors.

    Each multiplet is given as (its first output, pattern, irrep, copy, the first variable of each factor).
    """
    pieces = []
    for row, pattern, irrep, copy, firsts in multiplets:
        coupling = couplings(pattern, irrep)
        term = coupling.term[coupling.copy == copy]
        monomials = np.zeros((len(term), width), np.int64)
        monomials[:, : len(firsts)] = coupling.m[term] + firsts
        pieces.append((row + coupling.M[term], monomials, coupling.value[coupling.copy == copy]))
    return PolynomialTerms._make(torch.from_numpy(np.concatenate(column)) for column in zip(*pieces, strict=True))
