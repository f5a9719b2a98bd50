"""Recording in a model's metadata what its training has shown it, for the warnings of `torchace.model.domain`."""

from typing import Any

import numpy as np

from torchace.graph import geometry_of, total_charge
from torchace.kernels.census import UNSEEN, Census, shell_table
from torchace.model import domain
from torchace.model.base import Model
from torchace.neighbours import is_lone_atom

from ..data.dataset import Dataset
from ..data.geometry import is_condensed


def experience(model: Model, data: Dataset, fresh: bool) -> dict[str, Any]:
    """Of this and earlier runs. What an earlier one has not recorded stays unknown."""
    before, lone = model.metadata, [is_lone_atom(example.frame.atoms, model.cutoff) for example in data.examples]
    bonded = data.subset(index for index, alone in enumerate(lone) if not alone)
    shortest, neighbours = _distances(model, bonded)

    seen = before.get(domain.SHORTEST, {})
    found: dict[str, Any] = {
        domain.SHORTEST: seen | {pair: min(r, seen.get(pair, r)) for pair, r in shortest.items()},
        domain.MOLECULAR: _molecular_dipoles(model, data, fresh),
    }
    if not fresh and domain.NEIGHBOURS not in before:
        return found

    for symbol, counts in before.get(domain.NEIGHBOURS, {}).items():
        new = neighbours.get(symbol, counts)
        neighbours[symbol] = {
            "fewest": np.minimum(counts["fewest"], new["fewest"]).tolist(),
            "most": np.maximum(counts["most"], new["most"]).tolist(),
        }
    charges = [*before.get(domain.CHARGES, ()), *(total_charge(example.frame.atoms) for example in data.examples)]
    alone = {example.frame.atoms.symbols[0] for example, alone in zip(data.examples, lone, strict=True) if alone}
    condensed = len(bonded) > 0 and all(is_condensed(example.frame.atoms, model.cutoff) for example in bonded.examples)
    return found | {
        domain.NEIGHBOURS: neighbours,
        domain.LONE: sorted({*before.get(domain.LONE, ()), *alone, *model.reference_energies}),
        domain.CONDENSED: condensed and before.get(domain.CONDENSED, True),
        domain.CHARGES: [min(charges), max(charges)],
    }


def _distances(model: Model, data: Dataset) -> tuple[dict[str, float], dict[str, dict[str, list[int]]]]:
    """The shortest distance of each pair of elements, and each element's fewest and most neighbours."""
    elements, shells = model.elements, shell_table(domain.radii(model.cutoff))
    if not len(data):
        return {}, {}
    total = None
    for batch in data.loader(model.cutoff):
        species = domain.species_of(batch.graph, elements)
        census = Census.of(geometry_of(batch.graph), species, len(elements), shells)
        if total is None:
            total = census
        np.minimum(total.fewest, census.fewest, out=total.fewest)
        np.maximum(total.most, census.most, out=total.most)
        np.minimum(total.shortest, census.shortest, out=total.shortest)
    assert total is not None
    near = np.argwhere(np.triu(total.shortest < domain.BOND_RANGE**2))
    shortest = {f"{elements[a]}-{elements[b]}": float(np.sqrt(total.shortest[a, b])) for a, b in near}
    neighbours = {
        symbol: {"fewest": fewest.tolist(), "most": most.tolist()}
        for symbol, fewest, most in zip(elements, total.fewest, total.most, strict=True)
        if (fewest < UNSEEN).any()
    }
    return shortest, neighbours


def _molecular_dipoles(model: Model, data: Dataset, fresh: bool) -> list[str]:
    names = set(model.metadata.get(domain.MOLECULAR, ()))
    if fresh:
        names = {name for name, target in model.properties.items() if target.charge_rule == "moment"}
    for example in data.examples:
        if example.frame.atoms.pbc.any():
            names -= {model.source(name) for name, values in example.labels.items() if np.isfinite(values).any()}
    return sorted(names)
