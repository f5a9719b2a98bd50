"""The further densities of a nonlinear energy: where they start, and how they are stepped."""

import torch
from torch import Tensor

from torchace import ACE

from ..data.dataset import Dataset

SAMPLE_ATOMS = 1000

FIRST_SIZE = {"sqrt": 400.0, "network": 1.0}
"""The mean of a new density. Under the square root that is 2 eV."""


def _densities(model: ACE, data: Dataset) -> tuple[Tensor, Tensor]:
    """(atoms, densities) without the reference energy, and the atoms' elements."""
    head, graphs = model.heads["energy"], [batch.graph for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff)]
    species = [model.atomic_base.species(graph.numbers) for graph in graphs]
    with torch.no_grad():
        densities = torch.cat([head.contraction(model.atomic_base(g), s) for g, s in zip(graphs, species, strict=True)])
        densities[:, 0] -= head.contraction.expansions[0].weight[torch.cat(species), 0]
    return densities, torch.cat(species)


@torch.no_grad()
def seed_densities(model: ACE, data: Dataset) -> None:
    """Density p starts as the sum of R_p over all neighbours, since an embedding has no useful slope at zero.

    The first, a plain count of neighbours, is negative, so that its square root binds as in Finnis and Sinclair's model.
    """
    others = model.heads["energy"].contraction.expansions[1:]
    for p, density in enumerate(others, start=1):
        pairs = {k: f[0].n for k, f in enumerate(density.products()) if len(f) == 1 and not f[0].state.inputs}
        if not pairs:
            raise ValueError("a nonlinear embedding needs pair functions; raise the first entry of max_degree")
        density.weight[:, [k for k, n in pairs.items() if n == (p - 1) % max(pairs.values()) + 1]] = -1.0
    sizes = _densities(model, data)[0][:, 1:].square().mean(0).sqrt()
    for density, size in zip(others, sizes.clamp(min=1e-6), strict=True):
        density.weight *= FIRST_SIZE[model.config.embedding] / size


def embedding_slopes(model: ACE, data: Dataset) -> tuple[Tensor, Tensor]:
    """dF/dρ over the data: its mean (elements, densities), and its root mean square (densities,)."""
    densities, species = _densities(model, data)
    with torch.enable_grad():
        (slopes,) = torch.autograd.grad(
            model.heads["energy"].embedding(densities.requires_grad_(), species).sum(), densities
        )
    means = slopes.new_zeros(len(model.elements), slopes.shape[1]).index_add(0, species, slopes)
    return means / species.bincount(minlength=len(means)).clamp(min=1)[:, None], slopes.square().mean(0).sqrt()
