"""From another code's invariant polynomials to weights of our own basis, and from those to a model."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from ase.data import chemical_symbols

from ...basis.cartesian import cartesian_basis
from ...basis.coupling import count_couplings, couplings
from ...basis.selection import Factor, Product, pattern_of
from ...basis.tables import coupling_table
from ...irreps import SCALAR
from ...model.ace import ACE
from ...model.build import Tables
from ...model.config import ModelConfig
from ...model.parts import Part
from ...properties import BUILT_IN

Base = Mapping[Factor, np.ndarray]
"""Samples of an atomic base: (samples, 2l + 1) for each one-particle function."""

Density = dict[Product, np.ndarray]
"""A linear expansion: the weights of each product's couplings."""

INVARIANCE = 1e-5
"""The relative error to which a file's polynomial must be invariant. Files round their coefficients."""

MAX_MONOMIALS = 5e6
"""One product may have at most this many monomials. No published potential comes near it."""


def expand(polynomials: Callable[[Base], np.ndarray], products: Iterable[Product], where: str) -> list[Density]:
    """Return the weights of invariant polynomials, A -> (samples, count), that are made of the given products.

    Our basis is complete, so least squares on random values of A gives them to rounding, whichever way the other code
    couples its factors. What is left over shows whether the polynomials were invariant.
    """
    products = sorted({tuple(sorted(product)) for product in products})
    if any(np.prod([float(factor.irrep.dim) for factor in product]) > MAX_MONOMIALS for product in products):
        raise ValueError(f"{where}: the order and the angular momenta are too high")
    counts = {product: count_couplings(pattern_of(product), SCALAR) for product in products}
    sizes = {product: count for product, count in counts.items() if count}
    samples = 2 * sum(sizes.values()) + 20
    random = np.random.default_rng(0)
    # This range gives a variance near one, so that products of every order are of a similar size.
    A = {factor: random.uniform(-1.7, 1.7, (samples, factor.irrep.dim)) for factor in sorted(set(chain(*products)))}

    values = polynomials(A)
    basis = np.hstack([np.empty((samples, 0)), *(_basis(product, A, samples) for product in sizes)])
    weights = np.linalg.lstsq(basis, values)[0]
    residuals = np.linalg.norm(basis @ weights - values, axis=0)
    if not (residuals <= INVARIANCE * np.linalg.norm(values, axis=0) + 1e-11).all():
        raise ValueError(f"{where}: the coefficients do not give a function that is invariant under rotation")
    weights[np.abs(weights) < 1e-14 * np.abs(weights).max(axis=0, initial=0)] = 0
    ends = np.cumsum(list(sizes.values()))
    return [dict(zip(sizes, np.split(column, ends), strict=False)) for column in weights.T]


def _basis(product: Product, A: Base, samples: int) -> np.ndarray:
    return couplings(pattern_of(product), SCALAR).evaluate([A[factor] for factor in product], samples)


def combined(terms: Iterable[tuple[float, Density]]) -> Density:
    """Return Σ coefficient × density over the terms."""
    total: Density = {}
    for coefficient, density in terms:
        for product, weights in density.items():
            total[product] = total.get(product, 0) + coefficient * weights
    return total


def constant(value: float) -> Density:
    """Return the density that has this value everywhere."""
    return {(): np.array([value])}


class Potential(NamedTuple):
    """What a reader found in a file: E_i = embedding(ρ_1, ρ_2, ...) with a core, where each density ρ is linear in B.

    Without an embedding there is one density, which is the energy. The constant of the first is the reference energy.
    """

    names: Sequence[str] | None  # of the species, if the file has them
    densities: Sequence[Sequence[Density]]  # [central species][density]
    radial: Part
    embedding: Part | None = None
    core: Part | None = None
    merged: bool = False  # whether all neighbours go into one atomic base

    def model(self, path: Path, elements: Sequence[str] | None) -> ACE:
        """Return the equivalent model. `elements` name the species, and `path` is the file, for messages."""
        symbols = tuple(elements or self.names or ())
        if len(symbols) != len(self.densities) or len(set(symbols) & set(chemical_symbols[1:])) < len(symbols):
            if elements:
                found = f"the elements given are {list(elements)}"
            elif self.names:
                found = f"'elements' are {list(self.names)}"
            else:
                found = "the species have no names"
            raise ValueError(f"{path}: {found}; give {len(self.densities)} distinct chemical symbols with --elements")
        if elements and self.names and set(elements) == set(self.names):
            symbols = tuple(self.names)  # Only their order differs, and reordering would swap the elements' physics.

        by_density = list(zip(*self.densities, strict=True))
        products = [_used_products(centres) for centres in by_density]
        used_factors = {factor for product in chain(*products) for factor in product}
        factors = sorted(used_factors or {Factor.plain(0, 0, 1)})  # An atomic base cannot be empty.
        tables = Tables(
            factors,
            [cartesian_basis(BUILT_IN["energy"])],
            [[coupling_table(factors, chosen, SCALAR) for chosen in products]],
            None,
            self.radial,
            self.embedding,
            self.core,
            self.merged,
        )
        kinds = {"radial": self.radial, "embedding": self.embedding, "core": self.core}
        converted: dict = {name: "converted" for name, part in kinds.items() if part}
        config = ModelConfig(symbols, float(np.max(self.radial["cutoff"])), **converted)
        model = ACE(config, ["energy"], tables=tables)
        model.metadata["converted from"] = path.name

        expansions = model.heads["energy"].contraction.expansions
        for expansion, chosen, centres in zip(expansions, products, by_density, strict=True):
            zeros = {product: np.zeros(count_couplings(pattern_of(product), SCALAR)) for product in chosen}
            rows = [np.concatenate([density.get(product, zeros[product]) for product in chosen]) for density in centres]
            expansion.weight.data = torch.from_numpy(np.array(rows))
        return model


def _used_products(densities: Iterable[Density]) -> list[Product]:
    """Return the constant, and each product with a weight other than zero in any density, by increasing order."""
    used: set[Product] = {()}
    for density in densities:
        used.update(product for product, weights in density.items() if weights.any())
    return sorted(used, key=lambda product: (len(product), product))
