"""From a config to the tables and modules of a model."""

from collections.abc import Sequence
from typing import NamedTuple

from ..basis.cartesian import CartesianBasis
from ..basis.counting import count_functions
from ..basis.selection import Factor, Selection
from ..basis.tables import CouplingTable, coupling_table
from ..irreps import Irrep
from ..nn import BesselBasis, ChebyshevBasis, OneParticleBasis, RadialBasis, Readout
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


def basis_sizes(config: ModelConfig, target: Property) -> list[tuple[Irrep, int]]:
    """The number of weights for each irrep of a property, over all central elements. Nothing is allocated."""
    selection, elements = _selection(config, target), len(config.elements or ())
    factors = selection.candidates(elements)
    return [(irrep, elements * count_functions(factors, selection, irrep)) for irrep in Readout(target).inputs]


def build_tables(config: ModelConfig, properties: Sequence[Property]) -> Tables:
    elements = len(config.elements or ())
    for target in properties:
        for irrep, size in basis_sizes(config, target):
            if size > MAX_FUNCTIONS * elements:
                raise ValueError(
                    f"max_degree {list(config.degrees(target.name))} gives '{target.name}' {size // elements:,} {irrep}"
                    f" functions per element, and the limit is {MAX_FUNCTIONS:,}; lower it or raise l_weight"
                )

    readouts = [Readout(target) for target in properties]
    wanted = [[(_selection(config, readout.target), irrep) for irrep in readout.inputs] for readout in readouts]
    distinct = {basis for bases in wanted for basis in bases}
    # The atomic base holds only the one-particle functions that some product uses.
    products = (p for selection, irrep in distinct for p in selection.products(selection.candidates(elements), irrep))
    factors = sorted({factor for product in products for factor in product})
    if not factors:
        raise ValueError("the degree limits leave no basis function that depends on the neighbours; raise max_degree")
    tables = {basis: coupling_table(factors, *basis) for basis in distinct}
    return Tables(factors, [r.basis for r in readouts], [[tables[basis] for basis in bases] for bases in wanted])


def build_atomic_base(config: ModelConfig, factors: Sequence[Factor]) -> OneParticleBasis:
    size = max(factor.n for factor in factors)
    cutoffs = config.pair_matrix("pair_cutoffs", config.pair_cutoffs, config.cutoff)
    radial: RadialBasis
    if config.radial == "bessel":
        radial = BesselBasis(size, cutoffs)
    elif config.radial == "chebyshev":
        r0 = config.pair_matrix("r0", config.r0, None) if isinstance(config.r0, dict) else config.r0
        radial = ChebyshevBasis(size, cutoffs, DEFAULT_R0 if r0 is None else r0)
    else:
        raise ValueError(f"unknown radial basis {config.radial!r}; choose 'chebyshev' or 'bessel'")
    return OneParticleBasis(config.elements or (), radial, factors=factors)


def _selection(config: ModelConfig, target: Property) -> Selection:
    return Selection(config.degrees(target.name), config.l_weight)
