"""Keeping the atoms' shares of the energy physical, where the labels leave them open.

Total energies and forces do not notice if hundreds of eV move from one element's atoms to another's, or between the
expansion and the constants. The repulsive core does: it replaces an atom's share, which must lie below it.
"""

import numpy as np
import torch
from torch import Tensor

from torchace.model.last_layer import LastLayer

from ...data.dataset import Dataset
from .rows import Rows

SAMPLE_ATOMS = 500

BINDING = 4.0
"""Each element's atoms are expected to lie this many eV below its reference energy, on average."""

MEAN_WIDTH, ATOM_WIDTH = 2.0, 3.0
"""By how many eV that mean is uncertain, and an atom may differ from it. Any label says far more."""

LEAST_SLACK = 1e-4
"""In fine-tuning, a reference energy may move by at least about this many eV."""


@torch.no_grad()
def anchor_rows(energy: LastLayer, data: Dataset) -> Rows:
    """Return equations of unit noise for a new energy's coefficients, which hold a sample of atoms near `BINDING`."""
    model, columns = energy.model, energy.columns()
    graphs = [batch.graph.to(energy.weights[0].device) for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff)]
    B = torch.cat([energy.basis(model.atomic_base(graph))[:, :, 0] for graph in graphs]).cpu().numpy()
    species = torch.cat([model.atomic_base.species(graph.numbers) for graph in graphs]).cpu().numpy()
    B[:, 0] = 0

    rows = Rows(energy.size)
    for element in np.unique(species):
        X = B[species == element][:, columns.function] * (columns.centre == element)
        rows.add((X - X.mean(0)).T / ATOM_WIDTH, np.zeros(len(X)))
        rows.add(X.mean(0)[:, None] / MEAN_WIDTH, np.array([-BINDING / MEAN_WIDTH]))
    return rows


def tether_rows(energy: LastLayer, before: Tensor) -> Rows:
    """Return equations for fine-tuning, by which each constant moves about as far as the mean error has just moved it.

    Otherwise they would drift along with the pair functions, and spoil the compositions that the new data lack.

    Args:
        energy: The last layer of the energy, whose constants have been fitted.
        before: Its constants before that fit, in eV.
    """
    slack, columns = (energy.constants - before).abs().cpu().numpy().clip(LEAST_SLACK), energy.columns()
    is_constant_of = (columns.function == 0)[:, None] * (columns.centre[:, None] == np.arange(len(slack)))
    rows = Rows(energy.size)
    rows.add(is_constant_of / slack, np.zeros(len(slack)))
    return rows
