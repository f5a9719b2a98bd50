"""Keeping the atoms' shares of the energy physical, where the labels leave them open.

Total energies and forces do not notice if hundreds of eV move from one element's atoms to another's, or between the
expansion and the constants. The repulsive core does: it replaces an atom's share, which must lie below it.
"""

import numpy as np
import torch

from torchace import ACE

from ...data.dataset import Dataset
from .rows import Rows

ATOMS = 500
BINDING = 4.0
"""eV. Each element's atoms are expected to lie this far below its reference energy on average, ..."""

MEAN_WIDTH, ATOM_WIDTH = 2.0, 3.0
"""... give or take the first of these, and each atom to differ from the mean by the second. Any label says far more."""

LEAST_SLACK = 1e-4
"""eV."""


@torch.no_grad()
def anchor_rows(model: ACE, data: Dataset, columns: int) -> Rows:
    """Equations of unit noise for the weights of the energy, which start at zero."""
    expansion = model.heads["energy"].contraction.expansions[0]
    weight = next(model.parameters())
    graphs = [batch.graph.to(weight.device) for batch in data.sample(ATOMS).loader(model.cutoff)]
    B = torch.cat([expansion.basis(model.atomic_base(graph))[:, :, 0] for graph in graphs]).cpu().numpy()
    species = torch.cat([model.atomic_base.species(graph.numbers) for graph in graphs]).cpu().numpy()
    B[:, 0] = 0

    centre, function = np.nonzero(expansion.active.cpu().numpy())
    rows = Rows(columns)
    for element in np.unique(species):
        X = B[species == element][:, function] * (centre == element)
        rows.add((X - X.mean(0)).T / ATOM_WIDTH, np.zeros(len(X)))
        rows.add(X.mean(0)[:, None] / MEAN_WIDTH, np.array([-BINDING / MEAN_WIDTH]))
    return rows


def reference_energies(model: ACE) -> np.ndarray | None:
    head = model.heads.get("energy")
    return None if head is None else head.contraction.expansions[0].weight[:, 0].detach().cpu().numpy().copy()


def tether_rows(model: ACE, before: np.ndarray | None, columns: int) -> Rows:
    """For fine-tuning: each reference energy is to stay about as near as the mean error has just moved it.

    Otherwise they would drift along with the pair functions, and spoil the compositions that the new data lack.
    """
    slack = np.abs(np.subtract(reference_energies(model), before))  # type: ignore[arg-type]
    slack = slack.clip(LEAST_SLACK)
    centre, function = np.nonzero(model.heads["energy"].contraction.expansions[0].active.cpu().numpy())
    rows = Rows(columns)
    rows.add((function == 0)[:, None] * (centre[:, None] == np.arange(len(slack))) / slack, np.zeros(len(slack)))
    return rows
