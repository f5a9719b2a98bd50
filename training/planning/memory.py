"""Refusing a fit that cannot fit into this machine, before any time is spent on it."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms

from torchace import ACE
from torchace.model.build import basis_sizes
from torchace.model.outputs import expanded_properties
from torchace.neighbours import neighbours

from ..config import TrainConfig
from ..data.dataset import BATCH_ATOMS, Dataset
from ..solvers.memory import free_memory

LAYER_BYTES = 400
"""For one atom, layer, channel and harmonic, in training."""


def require_neighbours(data: Dataset, cutoff: float) -> None:
    """Too many are refused now, and not when the frame comes up."""
    densest = min((example.frame for example in data.examples), key=lambda frame: _room(frame.atoms) / len(frame.atoms))
    with densest.blamed():
        neighbours(densest.atoms, cutoff)


def _room(atoms: Atoms) -> float:
    return float(atoms.cell.volume if atoms.pbc.all() else np.prod(np.ptp(atoms.positions, axis=0) + 1))


def bases(config: TrainConfig, data: Dataset, initial: ACE | None) -> Iterator[tuple[int, int, int]]:
    """Yield the weights, components and labels of each irrep."""
    for target in expanded_properties([target.property for target in data.targets], config.model):
        if all(fitted.property.source != target.name for fitted in data.targets):
            continue
        if initial is None:
            sizes = basis_sizes(config.model, target)
        else:
            sizes = [(e.irrep, int(e.active.sum())) for e in initial.heads[target.name].contraction.expansions]
        share = 1 - len(data.unlabelled_elements(target.name)) / len(data.elements())
        yield from ((round(size * share), irrep.dim, data.count_rows(target.name)) for irrep, size in sizes)


def require_memory(config: TrainConfig, data: Dataset, initial: ACE | None) -> None:
    model = config.model
    largest = int(data.sizes().max())
    sizes = list(bases(config, data, initial))
    weights = max(size for size, *_ in sizes)
    needs = {}

    if config.solver == "direct" or model.channels or (model.embedding != "linear" and not initial):
        matrices = [8 * size * min(size, rows) for size, _, rows in sizes]
        remedy = "lower model.max_degree or basis.size, or use --solver adam"
        needs[f"the direct solver, with {weights:,} weights", remedy] = sum(matrices) + 4 * max(matrices)
    atoms = max(largest, BATCH_ATOMS)
    remedy = "lower model.max_degree or basis.size"
    needs[f"the basis of {atoms:,} atoms", remedy] = 4 * 8 * atoms * max(size * width for size, width, _ in sizes)
    if model.channels and model.layers and model.l_max:
        atoms = config.descent.batch_size * largest
        width = model.channels * (model.l_max + 1) ** 2
        remedy = "lower model.channels, model.l_max or descent.batch_size"
        needs[f"the layers of {atoms:,} atoms", remedy] = LAYER_BYTES * atoms * model.layers * width

    if (needed := config.devices * sum(needs.values())) > (free := free_memory()):
        part, remedy = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"the fit needs about {needed / 1e9:,.0f} GB, most for {part}, and {free / 1e9:.0f} GB are free; {remedy}"
        )
