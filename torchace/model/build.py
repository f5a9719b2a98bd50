"""From a config to the tables and modules of a model."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from ase.data import atomic_numbers, chemical_symbols

from ..basis.cartesian import CartesianBasis, cartesian_basis
from ..basis.counting import count_functions
from ..basis.layers import LayerTables, layer_tables
from ..basis.selection import Factor, Selection
from ..basis.states import StateTables, all_states, input_variables, state_tables
from ..basis.tables import CouplingTable, coupling_table
from ..coulomb.charges import Electrostatics
from ..irreps import Irrep
from ..nn import BesselBasis, ChebyshevBasis, OneParticleBasis, Readout, SymmetricContraction
from ..nn.charge_flow import BondFlow, ChargeFlow, FragmentFlow
from ..nn.layers import Layers
from ..nn.states import States
from ..properties import Property
from ..terms.head import Head
from ..terms.long_range import LongRange
from ..terms.short_range import ShortRange, ShortRangeWithLayers
from .config import ModelConfig
from .long_range import kind_of
from .parts import Part, build_part, core_part, embedding_part, radial_part

MAX_FUNCTIONS = 200_000
"""One irrep may have at most this many functions per element. More would take many gigabytes of tables."""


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
    layers: Sequence[LayerTables] = ()


def basis_sizes(config: ModelConfig, target: Property) -> list[tuple[Irrep, int]]:
    """Return the number of weights for each irrep of a property, over all central elements. Nothing is allocated."""
    selection = selection_of(config, target.name)
    return [(irrep, _size(config, selection, irrep)) for irrep in _readout(config, target).inputs]


def _size(config: ModelConfig, selection: Selection, irrep: Irrep) -> int:
    elements = len(config.elements or ())
    return sum(count_functions(selection.candidates(elements), selection, irrep, elements))


def build_tables(config: ModelConfig, properties: Sequence[Property]) -> Tables:
    """Return the tables of a model with one head for each of the properties, which are no derivatives."""
    has_energy = any(target.name == "energy" for target in properties)
    embedding = embedding_part(config)
    core = core_part(config) if has_energy else None
    if embedding and not has_energy:
        raise ValueError(f"the {config.embedding} embedding is a function for the energy, which is not a target")
    readouts, wanted = [_readout(config, target) for target in properties], []
    for readout in readouts:
        densities = config.densities if embedding and readout.target.name == "energy" else 1
        wanted.append([(selection_of(config, readout.target.name), irrep) for irrep in densities * readout.inputs])
    tables = build_basis(config, wanted)._replace(cartesian=[r.basis for r in readouts], embedding=embedding, core=core)
    if not config.channels:
        return tables
    outputs = [irrep for readout in readouts if config.has_layers(readout.target.name) for irrep in readout.inputs]
    if not outputs:
        raise ValueError("every property is among the linear_properties, which leaves the layers nothing to do")
    sizes = (getattr(config, option) for option in ("l_max", "hidden_l", "layer_order", "layers"))
    return tables._replace(layers=layer_tables(_input_irreps(config, tables), outputs, *sizes))


def _input_irreps(config: ModelConfig, tables: Tables) -> list[Irrep]:
    bases = tables.states.cartesian if tables.states else ()
    return [variable.irrep for variable in input_variables(config.resolved_inputs(), bases)]


def _random(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(seed)


def build_layers(config: ModelConfig, tables: Tables, seed: int | None) -> Layers | None:
    """Return the layers with weights that are drawn from the seed, or None if the tables have none."""
    if not tables.layers:
        return None
    cutoffs = np.minimum(tables.radial["cutoff"], config.layer_cutoff or np.inf)
    size, cutoff = config.layer_radial or 0, cutoffs if np.ptp(cutoffs) else cutoffs.max()
    radial = ChebyshevBasis(size, cutoff, config.layer_r0) if config.layer_r0 else BesselBasis(size, cutoff)
    return Layers(
        tables.layers,
        radial,
        len(config.elements or ()),
        _input_irreps(config, tables),
        config.channels or 0,
        _random(seed),
        config.layer_bound == "channel",
    )


def build_terms(
    base: OneParticleBasis,
    heads: Mapping[str, Head],
    predicted: Collection[str],
    layers: Layers | None,
    charges: Electrostatics | None,
) -> tuple[ShortRange] | tuple[ShortRange, LongRange]:
    """Return a model's own terms, which share its modules. The heads that are not `predicted` serve the charges."""
    shares = [name for name in heads if name in predicted]
    short = ShortRange(base, heads, shares) if layers is None else ShortRangeWithLayers(base, heads, shares, layers)
    return (short,) if charges is None else (short, LongRange(charges, short))


def build_basis(config: ModelConfig, wanted: Sequence[Sequence[tuple[Selection, Irrep]]]) -> Tables:
    """Return the tables of some groups of expansions, over an atomic base of just the functions that they use."""
    elements, products = len(config.elements or ()), {}
    for selection, irrep in dict.fromkeys(basis for bases in wanted for basis in bases):
        if (size := _size(config, selection, irrep) // elements) > MAX_FUNCTIONS:
            raise ValueError(
                f"max_degree {list(selection.max_degree)} gives {size:,} {irrep} functions per element, "
                f"and the limit is {MAX_FUNCTIONS:,}; lower it or raise l_weight"
            )
        products[selection, irrep] = list(selection.products(selection.candidates(elements), irrep))

    factors = sorted({factor for chosen in products.values() for product in chosen for factor in product})
    if ignores_neighbours := all(factor.own for factor in factors):
        if not config.channels and not kind_of(config):
            raise ValueError(
                "the degree limits leave no basis function that depends on the neighbours; raise max_degree"
            )
        factors = [Factor.plain(0, 0, 1), *factors]  # An atomic base cannot be empty.
    tables = {basis: coupling_table(factors, chosen, basis[1]) for basis, chosen in products.items()}
    states = state_tables(factors, config.resolved_inputs(), _input_bases(config)) if config.input_configs() else None
    return Tables(
        factors,
        [],
        [[tables[basis] for basis in bases] for bases in wanted],
        states,
        radial_part(config, factors),
        merged=ignores_neighbours,
    )


def build_atomic_base(config: ModelConfig, tables: Tables) -> OneParticleBasis:
    """Return the module of the tables' one-particle functions."""
    states = States(config.resolved_inputs(), tables.states) if tables.states else None
    radial = build_part(tables.radial)
    return OneParticleBasis(
        config.elements or (),
        radial,
        factors=tables.factors,
        states=states,
        merged=tables.merged,
        stand_ins=config.stand_ins(),
    )


def _readout(config: ModelConfig, target: Property) -> Readout:
    basis = cartesian_basis(target, config.spin_orbit)
    return Readout(target, basis=basis, latent_charges=config.latent_charges is not False)


def build_head(
    config: ModelConfig, tables: Tables, base: OneParticleBasis, target: Property, position: int, seed: int | None
) -> Head:
    """Return the head of a property, which has this `position` in the tables."""
    readout = Readout(
        target,
        formal_charges=config.formal_charges,
        latent_charges=config.latent_charges is not False,
        basis=tables.cartesian[position],
        flow=_charge_flow(config, tables) if target.charge_rule else None,
    )
    readout.starts_from_formal = bool(kind_of(config)) and not target.rank
    couplings, channels = tables.couplings[position], (config.channels or 0) if config.has_layers(target.name) else 0
    core = build_part(tables.core) if target.name == "energy" else None
    if target.name != "energy" or tables.embedding is None:
        return Head(SymmetricContraction(base, readout.irreps_in, tables=couplings), readout, None, core, channels)

    densities = SymmetricContraction(base, f"{len(couplings)}x0e", tables=couplings)
    for density in densities.expansions[1:]:
        density.active[:, 0] = False  # A lone atom keeps its reference energy.
    is_learned = tables.embedding["kind"] == "network"
    embedding = build_part(tables.embedding | {"random": _random(seed)} if is_learned else tables.embedding)
    return Head(densities, readout, embedding, core, channels)


def _charge_flow(config: ModelConfig, tables: Tables) -> ChargeFlow:
    numbers = [atomic_numbers[symbol] for symbol in config.elements or ()]
    cutoffs = np.full((len(chemical_symbols),) * 2, np.min(tables.radial["cutoff"]))
    cutoffs[np.ix_(numbers, numbers)] = tables.radial["cutoff"]
    if config.charge_flow == "fragments":
        return FragmentFlow(torch.from_numpy(cutoffs))
    return BondFlow(torch.from_numpy(np.minimum(cutoffs, config.layer_cutoff or np.inf)))


def _input_bases(config: ModelConfig) -> list[CartesianBasis]:
    return [cartesian_basis(used.tensor, config.spin_orbit) for used in config.resolved_inputs()]


def selection_of(config: ModelConfig, name: str) -> Selection:
    """Return the rule that chooses the products for the property of this name."""
    inputs = config.resolved_inputs()
    absent = tuple(element for element, stand_in in enumerate(config.stand_ins()) if stand_in != element)
    return Selection(config.degrees(name), config.l_weight, inputs, all_states(inputs, _input_bases(config)), absent)
