"""The further densities of a nonlinear energy: where they start, and how they are stepped."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchace import ACE
from torchace.nn.expansion import variables

from ...data.dataset import Dataset

SAMPLE_ATOMS = 200

FIRST_SIZE = {"sqrt": 400.0, "network": 1.0}
"""The root mean square of a new density. Under the square root that is 2 eV."""


class Sample(nn.Module):
    """The atomic base of some training atoms, on which the embedding is studied."""

    A: Tensor
    species: Tensor

    def __init__(self, model: ACE, data: Dataset) -> None:
        super().__init__()
        graphs = [batch.graph for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff)]
        self.register_buffer("A", torch.cat([model.atomic_base(graph) for graph in graphs]), persistent=False)
        species = torch.cat([model.atomic_base.species(graph.numbers) for graph in graphs])
        self.register_buffer("species", species, persistent=False)

    def densities(self, model: ACE, weights: Sequence[Tensor]) -> Tensor:
        """(atoms, densities), given the weights of the further ones. The first is left at zero."""
        x, others = variables(self.A), model.heads["energy"].contraction.expansions[1:]
        values = [e.polynomial(e.folded(w), x, self.species) for e, w in zip(others, weights, strict=True)]
        return torch.cat([torch.zeros_like(values[0]), *values]).T

    def slopes(self, model: ACE) -> Tensor:
        """The root mean square of dF/dρ for each density."""
        head = model.heads["energy"]
        densities = self.densities(model, [e.weight for e in head.contraction.expansions[1:]]).detach()
        with torch.enable_grad():
            energy = head.embedding(densities.requires_grad_(), self.species).sum()
            return torch.autograd.grad(energy, densities)[0].square().mean(0).sqrt()

    def linear_part(self, model: ACE, weights: Sequence[Tensor]) -> Tensor:
        """The weights with which the first density would best imitate the embedding of the others, by least squares.

        With these taken off the first density, steps in the others and in the embedding have only a nonlinear effect.
        """
        densities = self.densities(model, weights)
        F = model.heads["energy"].embedding(densities, self.species)
        sizes = densities[:, 1:].square().mean(0).sqrt().clamp(min=1e-12)
        X = torch.cat([torch.ones_like(F[:, None]), densities[:, 1:] / sizes], dim=1)
        of_element = nn.functional.one_hot(self.species, len(model.elements)).T[:, None] * X.T
        ridge = 1e-8 * len(X) * torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
        # An element with a reference energy has no constant to take anything off.
        free = nn.functional.pad(
            model.heads["energy"].contraction.expansions[0].active[:, :1], (0, len(sizes)), value=True
        )
        fitted = torch.linalg.solve(
            (of_element @ X) * free[:, :, None] * free[:, None] + ridge, (of_element @ F) * free
        )
        constants = nn.functional.pad(fitted[:, :1], (0, weights[0].shape[1] - 1))
        return constants + torch.einsum("ep,pef->ef", fitted[:, 1:] / sizes, torch.stack(list(weights)))


@torch.no_grad()
def seed_densities(model: ACE, data: Dataset) -> None:
    """Density p starts as the sum of R_p over all neighbours, since an embedding has no useful slope at zero.

    The first, a plain count of neighbours, is negative, so that its square root binds the atoms.
    """
    others = model.heads["energy"].contraction.expansions[1:]
    for p, density in enumerate(others):
        pairs = {k: f[0].n for k, f in enumerate(density.products()) if len(f) == 1 and not f[0].state.inputs}
        if not pairs:
            raise ValueError("a nonlinear embedding needs pair functions; raise the first entry of max_degree")
        density.weight[:, [k for k, n in pairs.items() if n == p % max(pairs.values()) + 1]] = -1.0
    sizes = Sample(model, data).densities(model, [density.weight for density in others]).square().mean(0).sqrt()
    for density, size in zip(others, sizes[1:].clamp(min=1e-6), strict=True):
        density.weight.mul_(FIRST_SIZE[model.config.embedding] / size)
