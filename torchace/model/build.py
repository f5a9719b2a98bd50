"""From a config to the tables and modules of a model."""

from collections.abc import Sequence
from typing import NamedTuple

from ..basis.cartesian import CartesianBasis, cartesian_basis
from ..basis.counting import count_functions
from ..basis.selection import Factor, Selection
from ..basis.states import StateTables, all_states, state_tables
from ..basis.tables import CouplingTable, coupling_table
from ..irreps import Irrep
from ..nn import BesselBasis, ChebyshevBasis, OneParticleBasis, RadialBasis, Readout
from ..nn.states import States
from ..properties import Property
from .config import ModelConfig

MAX_FUNCTIONS = 200_000
"""For one irrep and one central element. The tables of a larger basis would take many gigabytes."""

DEFAULT_R0 = 2.5
"""Å, for a model that is built without data to choose it from."""


class Tables(NamedTuple):
    """All that is computed once when a model is built, and then saved with it."""

    factors: Sequence[Factor]
    cartesian: Sequence[CartesianBasis]  # for each property
    couplings: Sequence[Sequence[CouplingTable]]  # for each property and each irrep
    states: StateTables | None  # if the model has inputs


def basis_sizes(config: ModelConfig, target: Property) -> list[tuple[Irrep, int]]:
    """The number of weights for each irrep of a property, over all central elements. Nothing is allocated."""
    selection, elements = _selection(config, target), len(config.elements or ())
    factors = selection.candidates(elements)
    return [
        (irrep, sum(count_functions(factors, selection, irrep, elements))) for irrep in _readout(config, target).inputs
    ]


def build_tables(config: ModelConfig, properties: Sequence[Property]) -> Tables:
    elements = len(config.elements or ())
    for target in properties:
        for irrep, size in basis_sizes(config, target):
            if size > MAX_FUNCTIONS * elements:
                raise ValueError(
                    f"max_degree {list(config.degrees(target.name))} gives '{target.name}' {size // elements:,} {irrep}"
                    f" functions per element, and the limit is {MAX_FUNCTIONS:,}; lower it or raise l_weight"
                )

    readouts = [_readout(config, target) for target in properties]
    wanted = [[(_selection(config, readout.target), irrep) for irrep in readout.inputs] for readout in readouts]
    distinct = {basis for bases in wanted for basis in bases}
    # The atomic base holds only the one-particle functions that some product uses.
    products = (p for selection, irrep in distinct for p in selection.products(selection.candidates(elements), irrep))
    factors = sorted({factor for product in products for factor in product})
    if all(factor.own for factor in factors):
        raise ValueError("the degree limits leave no basis function that depends on the neighbours; raise max_degree")
    tables = {basis: coupling_table(factors, *basis) for basis in distinct}
    states = state_tables(factors, _input_bases(config)) if config.input_configs() else None
    return Tables(
        factors, [r.basis for r in readouts], [[tables[basis] for basis in bases] for bases in wanted], states
    )


def build_atomic_base(config: ModelConfig, tables: Tables) -> OneParticleBasis:
    size = max(factor.n for factor in tables.factors)
    cutoffs = config.pair_matrix("pair_cutoffs", config.pair_cutoffs, config.cutoff)
    radial: RadialBasis
    if config.radial == "bessel":
        radial = BesselBasis(size, cutoffs)
    elif config.radial == "chebyshev":
        r0 = config.pair_matrix("r0", config.r0, None) if isinstance(config.r0, dict) else config.r0
        radial = ChebyshevBasis(size, cutoffs, DEFAULT_R0 if r0 is None else r0)
    else:
        raise ValueError(f"unknown radial basis {config.radial!r}; choose 'chebyshev' or 'bessel'")
    states = States(config.resolved_inputs(), tables.states) if tables.states else None
    return OneParticleBasis(config.elements or (), radial, factors=tables.factors, states=states)


def _readout(config: ModelConfig, target: Property) -> Readout:
    return Readout(target, basis=cartesian_basis(target, config.spin_orbit))


def _input_bases(config: ModelConfig) -> list[CartesianBasis]:
    return [cartesian_basis(used.tensor, config.spin_orbit) for used in config.resolved_inputs()]


def _selection(config: ModelConfig, target: Property) -> Selection:
    inputs = config.resolved_inputs()
    return Selection(config.degrees(target.name), config.l_weight, inputs, all_states(inputs, _input_bases(config)))
