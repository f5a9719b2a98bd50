"""From a config to the tables and modules of a model."""

from collections.abc import Sequence
from typing import NamedTuple

from ..basis.cartesian import CartesianBasis, cartesian_basis
from ..basis.counting import count_functions
from ..basis.selection import Factor, Selection
from ..basis.states import StateTables, all_states, state_tables
from ..basis.tables import CouplingTable, coupling_table
from ..irreps import Irrep
from ..nn import OneParticleBasis, Readout
from ..nn.states import States
from ..properties import Property
from .config import ModelConfig
from .parts import Part, build_part, core_part, embedding_part, radial_part

MAX_FUNCTIONS = 200_000
"""For one irrep and one central element. The tables of a larger basis would take many gigabytes."""


class Tables(NamedTuple):
    """All that is computed once when a model is built, and then saved with it."""

    factors: Sequence[Factor]
    cartesian: Sequence[CartesianBasis]  # for each property
    couplings: Sequence[Sequence[CouplingTable]]  # for each property and each irrep
    states: StateTables | None  # if the model has inputs
    radial: Part
    embedding: Part | None = None  # of the energy
    core: Part | None = None
    merged: bool = False  # see OneParticleBasis


def basis_sizes(config: ModelConfig, target: Property) -> list[tuple[Irrep, int]]:
    """The number of weights for each irrep of a property, over all central elements. Nothing is allocated."""
    selection = selection_of(config, target.name)
    return [(irrep, _size(config, selection, irrep)) for irrep in _readout(config, target).inputs]


def _size(config: ModelConfig, selection: Selection, irrep: Irrep) -> int:
    elements = len(config.elements or ())
    return sum(count_functions(selection.candidates(elements), selection, irrep, elements))


def build_tables(config: ModelConfig, properties: Sequence[Property]) -> Tables:
    has_energy = any(target.name == "energy" for target in properties)
    embedding, core = embedding_part(config), core_part(config) if has_energy else None
    if embedding and not has_energy:
        raise ValueError(f"the {config.embedding} embedding is a function for the energy, which is not a target")
    readouts, wanted = [_readout(config, target) for target in properties], []
    for readout in readouts:
        densities = config.densities if embedding and readout.target.name == "energy" else 1
        wanted.append([(selection_of(config, readout.target.name), irrep) for irrep in densities * readout.inputs])
    return build_basis(config, wanted)._replace(cartesian=[r.basis for r in readouts], embedding=embedding, core=core)


def build_basis(config: ModelConfig, wanted: Sequence[Sequence[tuple[Selection, Irrep]]]) -> Tables:
    """The tables of some groups of expansions, over an atomic base of just the one-particle functions that they use."""
    elements, products = len(config.elements or ()), {}
    for selection, irrep in dict.fromkeys(basis for bases in wanted for basis in bases):
        if (size := _size(config, selection, irrep) // elements) > MAX_FUNCTIONS:
            raise ValueError(
                f"max_degree {list(selection.max_degree)} gives {size:,} {irrep} functions per element, "
                f"and the limit is {MAX_FUNCTIONS:,}; lower it or raise l_weight"
            )
        products[selection, irrep] = list(selection.products(selection.candidates(elements), irrep))

    factors = sorted({factor for chosen in products.values() for product in chosen for factor in product})
    if all(factor.own for factor in factors):
        raise ValueError("the degree limits leave no basis function that depends on the neighbours; raise max_degree")
    tables = {basis: coupling_table(factors, chosen, basis[1]) for basis, chosen in products.items()}
    states = state_tables(factors, config.resolved_inputs(), _input_bases(config)) if config.input_configs() else None
    return Tables(
        factors, [], [[tables[basis] for basis in bases] for bases in wanted], states, radial_part(config, factors)
    )


def build_atomic_base(config: ModelConfig, tables: Tables) -> OneParticleBasis:
    states = States(config.resolved_inputs(), tables.states) if tables.states else None
    radial = build_part(tables.radial)
    return OneParticleBasis(config.elements or (), radial, factors=tables.factors, states=states, merged=tables.merged)


def _readout(config: ModelConfig, target: Property) -> Readout:
    return Readout(target, basis=cartesian_basis(target, config.spin_orbit))


def _input_bases(config: ModelConfig) -> list[CartesianBasis]:
    return [cartesian_basis(used.tensor, config.spin_orbit) for used in config.resolved_inputs()]


def selection_of(config: ModelConfig, name: str) -> Selection:
    inputs = config.resolved_inputs()
    return Selection(config.degrees(name), config.l_weight, inputs, all_states(inputs, _input_bases(config)))
