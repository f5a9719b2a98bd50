"""Finding out what a user's code depends on, by running it on small made-up structures."""

from copy import deepcopy

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from torch import Tensor

from ..graph import Graph, with_edges_within
from ..inputs import ARRAYS
from ..neighbours import neighbours
from ..terms.term import Term
from .base import Model, first_weight


def probe(model: Model, count: int, charge: float = 0.0) -> Atoms:
    """Return a bent chain of `count` atoms of the model's elements in a small cell, with values for all its inputs."""
    random = np.random.default_rng(count)
    symbols = [model.elements[k % len(model.elements)] for k in range(count)]
    bond = 2 * max(covalent_radii[atomic_numbers[symbol]] for symbol in symbols) + 0.2
    positions = bond * (np.outer(range(count), [1, 0, 0]) + random.uniform(0, 0.4, (count, 3)))
    atoms = Atoms(symbols, positions, cell=bond * np.array([count + 0.5, 2, 2]), pbc=count > 2)
    for name, tensor in model.inputs.items():
        if tensor.per_atom:
            atoms.arrays[ARRAYS.get(name, name)] = random.normal(size=(count, 3**tensor.rank))
        else:
            atoms.info[name] = random.normal(size=tensor.shape)
    if charge or "total_charge" not in model.inputs:
        atoms.info["total_charge"] = charge
    return atoms


def agree(found: Tensor, wanted: Tensor) -> bool:
    """Return whether two results are the same, apart from what rounding does to them."""
    tolerance = torch.finfo(wanted.dtype).eps ** 0.4
    return found.shape == wanted.shape and bool(
        (found.cpu() - wanted.cpu()).abs().max() <= tolerance * wanted.abs().max()
    )


@torch.no_grad()
def depends_on_total_charge(model: Model) -> bool:
    """Return whether any of a model's properties changes with the total charge."""
    if "total_charge" in model.inputs or any(target.charge_rule for target in model.properties.values()):
        return True
    if not model.has_foreign_code:
        return False
    names = [name for name, target in model.properties.items() if not target.derivative]
    neutral, charged = (model(model.graph(probe(model, 5, charge)), names) for charge in (0.0, 1.0))
    return not all(torch.allclose(charged[name], neutral[name], rtol=1e-12, atol=0) for name in names)


@torch.no_grad()
def keeps_within_cutoff(term: Term, model: Model) -> bool:
    """Return whether a term gives a crystal's atom the energy that it has amid only its neighbours within the cutoff.

    An engine that divides a system relies on that. The term's `cutoff` must be finite.
    """
    crystal = probe(model, 5, charge=1.0)
    whole = _shares(term, crystal, model)
    if "energies" not in whole:
        return "energy" not in whole
    (centres, others), shifts = neighbours(crystal, max(term.cutoff, 0.1))
    parts = []
    for atom in range(len(crystal)):
        cluster = crystal[[atom, *others[centres == atom]]]
        cluster.positions[1:] += shifts[centres == atom] @ crystal.cell.array
        cluster.cell, cluster.pbc, cluster.info["total_charge"] = None, False, 0.0
        parts.append(_shares(term, cluster, model)["energies"][0])
    return agree(torch.stack(parts), whole["energies"])


@torch.no_grad()
def names_of_shares(term: Term, model: Model) -> list[str]:
    """Return the names that a term gives in a float64 model, or none if it cannot take a made-up structure."""
    try:
        return list(_shares(deepcopy(term).double(), probe(model, 5), model))
    except Exception:  # A user's code can fail in any way, and will say so on a real structure.
        return []


def _shares(term: Term, atoms: Atoms, model: Model) -> dict[str, Tensor]:
    graph, weight = Graph.from_atoms(atoms, model.cutoff, model.inputs.values()), first_weight(model)
    return term(with_edges_within(graph.to(weight.device, weight.dtype), term.edge_range(model.expansion_cutoff)))
