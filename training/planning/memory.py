"""Refusing a fit that cannot fit into this machine, before any time is spent on it."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms

from torchace import ACE
from torchace.model.build import basis_sizes
from torchace.model.last_layer import basis_sizes_of
from torchace.model.outputs import expanded_properties
from torchace.neighbours import neighbours

from ..config import TrainConfig
from ..data.dataset import BATCH_ATOMS, Dataset
from ..solvers.memory import free_memory
from .basis_costs import direct_solves

LAYER_BYTES = 400
"""Training takes this much memory for each atom, layer, channel and harmonic."""


def require_neighbours(data: Dataset, cutoff: float) -> None:
    """Refuse data with too many neighbours within the cutoff now, and not when that frame comes up."""
    densest = min(
        (example.frame for example in data.examples), key=lambda frame: _volume(frame.atoms) / len(frame.atoms)
    )
    with densest.blamed():
        neighbours(densest.atoms, cutoff)


def _volume(atoms: Atoms) -> float:
    """Return the volume of the cell, or else of a box around the atoms, in Å³."""
    return float(atoms.cell.volume if atoms.pbc.all() else np.prod(np.ptp(atoms.positions, axis=0) + 1))


def irrep_sizes(config: TrainConfig, data: Dataset, initial: ACE | None) -> Iterator[tuple[int, int, int]]:
    """Yield the numbers of weights, of components and of labels of each irrep that is fitted."""
    for target in expanded_properties([target.property for target in data.targets], config.model):
        if all(fitted.property.source != target.name for fitted in data.targets):
            continue
        sizes = basis_sizes(config.model, target) if initial is None else basis_sizes_of(initial, target.name)
        share = 1 - len(data.unlabelled_elements(target.name)) / len(data.elements())
        yield from ((round(size * share), irrep.dim, data.count_rows(target.name)) for irrep, size in sizes)


def require_memory(config: TrainConfig, data: Dataset, initial: ACE | None) -> None:
    """Raise a `MemoryError` that says what to lower, if the fit needs more memory than is free."""
    model = config.model
    largest = int(data.sizes().max())
    sizes = list(irrep_sizes(config, data, initial))
    weights = max(size for size, *_ in sizes)
    needs = {}

    if direct_solves(config, initial):
        matrices = [8 * size * min(size, rows) for size, _, rows in sizes]
        remedy = "lower model.max_degree or basis.size, or use --solver adam"
        needs[f"the direct solver, with {weights:,} weights", remedy] = sum(matrices) + 4 * max(matrices)
    atoms = max(largest, BATCH_ATOMS)
    remedy = "lower model.max_degree or basis.size"
    needs[f"the basis of {atoms:,} atoms", remedy] = 4 * 8 * atoms * max(size * width for size, width, _ in sizes)
    atoms = config.descent.batch_size * largest
    features = (model.layers or 0) * (model.channels or 0) * ((model.l_max or 0) + 1) ** 2
    remedy = "lower model.channels, model.l_max or descent.batch_size"
    needs[f"the layers of {atoms:,} atoms", remedy] = LAYER_BYTES * atoms * features

    if (needed := config.devices * sum(needs.values())) > (free := free_memory()):
        part, remedy = max(needs, key=needs.__getitem__)
        raise MemoryError(
            f"the fit needs about {needed / 1e9:,.0f} GB, most for {part}, and {free / 1e9:.0f} GB are free; {remedy}"
        )
