"""Adding elements to a trained model. Each starts as an exact copy of one that it has, and has weights of its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
import torch
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor

from ..basis.coupling import couplings
from ..basis.selection import Factor, Product, pattern_of
from ..basis.tables import coupling_table
from ..nn.expansion import Expansion
from ..properties import ELECTRONEGATIVITY
from .ace import ACE
from .config import ModelConfig
from .long_range import kind_of
from .parts import Part
from .uncertainty import Posterior

NOBLE = np.array([2, 10, 18, 36, 54, 86, 118])

BY_CENTRE = ("weights", "exponents", "shifted", "alpha", "limit", "limit_width")
"""The arguments of parts that are indexed by one element. All other arrays are indexed by a pair."""

ELEMENT_AXES = {
    "layers.embedding": (1,),
    "layers.identity": (1,),
    "electrostatics.fixed": (0,),
    "electrostatics.log_hardness": (0,),
    "electrostatics.limits": (0,),
    "electrostatics.log_softness": (0, 1),
    "electrostatics.lengths": (0, 1),
    "electrostatics.ranges": (0, 1),
}
"""The axes that run over the elements, for the entries of a `state_dict` that belong to no head."""


def most_alike(symbol: str, known: Sequence[str]) -> str:
    """Return the `known` element most like `symbol`, by covalent radius and the distance to the nearest noble gas."""

    def traits(symbol: str) -> np.ndarray:
        offsets = atomic_numbers[symbol] - NOBLE
        return np.array([covalent_radii[atomic_numbers[symbol]], np.clip(offsets[np.abs(offsets).argmin()], -4, 4) / 4])

    return min(known, key=lambda other: float(np.linalg.norm(traits(other) - traits(symbol))))


def with_elements(model: ACE, templates: Mapping[str, str]) -> ACE:
    """Return a model that also knows new elements, and predicts for each what this one does for its template.

    Args:
        model: The trained model, which stays as it is. Its added terms are copied, and must know the new elements.
        templates: For the symbol of each new element, that of the known one which it starts as a copy of.
    """
    index = [*range(len(model.elements)), *(model.elements.index(old) for old in templates.values())]
    config, tables = _grown_config(model.config, templates), model.tables
    if tables.merged and model.has_basis and len(model.elements) > 1:
        raise ValueError(f"cannot add {', '.join(templates)}: this model does not keep its neighbours' elements apart")
    stand_ins, merged = config.stand_ins(), tables.merged and not model.has_basis
    copies = {
        factor: [factor]
        if factor.own or merged
        else [factor._replace(element=k) for k, old in enumerate(index) if old == factor.element and stand_ins[k] == k]
        for factor in tables.factors
    }
    factors = sorted(copy for group in copies.values() for copy in group)
    expansions = [head.contraction.expansions for head in model.heads.values()]
    split = [[_split(expansion, copies) for expansion in own] for own in expansions]
    tables = tables._replace(
        factors=factors,
        couplings=[
            [coupling_table(factors, found, e.irrep) for found, e in zip(*pair, strict=True)]
            for pair in zip(split, expansions, strict=True)
        ],
        merged=merged,
        radial=_grown_part(tables.radial, index),
        embedding=tables.embedding and _grown_part(tables.embedding, index),
        core=tables.core and _grown_part(tables.core, index),
    )
    properties = [*model.targets(), *(p for p in model.properties.values() if p.derivative)]
    grown = ACE(config, properties, tables=tables, seed=0)
    for term in model.added_terms:
        grown.add_term(deepcopy(term))
    grown.metadata, state = dict(model.metadata), dict(model.state_dict())
    state = {name: _grown_entry(name, value, index, len(templates)) for name, value in state.items()}
    for position, own in enumerate(split):
        for k, shares in enumerate(own):
            weight = expansions[position][k].weight
            state[f"outputs.{position}.contraction.expansions.{k}.weight"] = _grown(weight, shares, index)
    grown.load_state_dict(state)
    grown.omitted_terms = list(model.omitted_terms)
    grown.posterior = _grown_posterior(model, split, index)
    return grown


def _grown_posterior(
    model: ACE, split: Sequence[Sequence[Mapping[Product, "_Inheritance"]]], index: Sequence[int]
) -> Posterior | None:
    """Return the model's posterior in the grown basis, given the result of `_split` for each head's expansions."""
    if model.posterior is None:
        return None
    samples = dict(model.posterior.samples)
    for name, own in zip(model.heads, split, strict=True):
        if name in samples:  # The feature maps, which follow the expansions, are the same for all elements.
            count = len(model.heads[name].readout.inputs)
            parts = zip(samples[name][:count], own, strict=False)
            samples[name] = [*(_grown(x, shares, index) for x, shares in parts), *samples[name][count:]]
    return Posterior(samples, dict(model.posterior.noise), dict(model.posterior.gain))


def _grown_entry(name: str, value: Tensor, index: list[int], new: int) -> Tensor:
    """Return an entry of a `state_dict` for the elements `index`, of which the last are `new`, but for an expansion."""
    if name == "layers.binding":  # A new element has no reference energy.
        return torch.nn.functional.pad(value, (0, new))
    is_of_embedding = name.startswith("outputs.") and ".embedding." in name
    for axis in (0,) if is_of_embedding else ELEMENT_AXES.get(name, ()):
        value = value.index_select(axis, torch.tensor(index, device=value.device))
    return value


class _Inheritance(NamedTuple):
    """How the weights of a product of the grown basis follow from those of the old one."""

    columns: list[int]  # of the old product's couplings
    mixing: np.ndarray | None  # (old couplings, new couplings), or None if the product is the old one


def _grown(weight: Tensor, shares: Mapping[Product, _Inheritance], index: Sequence[int]) -> Tensor:
    """Return the weights (..., elements, functions) of an expansion in its grown basis, for the elements `index`."""
    old = weight.numpy(force=True)
    parts = (old[..., columns] if mixing is None else old[..., columns] @ mixing for columns, mixing in shares.values())
    return torch.from_numpy(np.concatenate([old[..., :0], *parts], axis=-1)[..., index, :].copy())


def _split(expansion: Expansion, copies: Mapping[Factor, Sequence[Factor]]) -> dict[Product, _Inheritance]:
    """Return the products that an expansion has once every factor is replaced by the sum of its copies.

    The basis is complete, so least squares on random values of the factors gives their weights to rounding.
    """
    random = np.random.default_rng(0)
    found: dict[Product, _Inheritance] = {}
    for old, run in groupby(enumerate(expansion.products()), key=lambda item: item[1]):
        columns, variants = [column for column, _ in run], defaultdict(list)
        for choice in product(*(copies[factor] for factor in old)):
            variants[tuple(sorted(choice))].append(choice)
        for new, choices in variants.items():
            before, after = (couplings(pattern_of(factors), expansion.irrep) for factors in (old, new))
            samples = after.copies + 8
            values = {factor: random.normal(size=(samples, factor.irrep.dim)) for factor in new}
            wanted = sum(before.evaluate([values[factor] for factor in choice], samples) for choice in choices)
            basis = after.evaluate([values[factor] for factor in new], samples)
            found[new] = _Inheritance(columns, None if new == old else np.linalg.lstsq(basis, wanted)[0].T)
    return dict(sorted(found.items(), key=lambda item: len(item[0])))


def _grown_part(part: Part, index: Sequence[int]) -> Part:
    def grown(name: str, value: Any) -> Any:
        if name == "elements":
            return len(index)
        if not np.ndim(value):
            return value
        return (np.asarray(value)[index] if name in BY_CENTRE else np.asarray(value)[np.ix_(index, index)]).tolist()

    return {name: grown(name, value) for name, value in part.items()}


def _grown_config(config: ModelConfig, templates: Mapping[str, str]) -> ModelConfig:
    def with_copies(symbol: str) -> list[str]:
        return [symbol, *(new for new, old in templates.items() if old == symbol)]

    def pairs(values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {
            "-".join(new): value
            for pair, value in values.items()
            for new in product(*map(with_copies, pair.split("-")))
        }

    inputs = config.inputs and {
        name: replace(
            stated,
            elements=stated.elements and tuple(new for old in stated.elements for new in with_copies(old)),
            offsets=stated.offsets
            and {new: value for old, value in stated.offsets.items() for new in with_copies(old)},
        )
        for name, stated in config.inputs.items()
    }
    if config.formal_charges:
        raise ValueError(
            f"cannot add {', '.join(templates)} to a model with formal charges, since theirs are not known"
        )
    return replace(
        config,
        elements=(*(config.elements or ()), *templates),
        inputs=inputs,
        charge_degree=config.degrees(ELECTRONEGATIVITY) if kind_of(config) else None,
        element_groups=tuple(
            "-".join(new for old in group.split("-") for new in with_copies(old)) for group in config.element_groups
        ),
        **{name: pairs(getattr(config, name)) for name in ("r0", "pair_cutoffs", "core_radii")},
    )
