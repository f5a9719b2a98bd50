"""The further densities of a nonlinear energy: where they start, and how they are stepped."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchace import ACE
from torchace.model.last_layer import last_layers

from ...data.dataset import Dataset

SAMPLE_ATOMS = 200

FIRST_SIZE = {"sqrt": 400.0, "network": 1.0}
"""The root mean square of a new density. Under the square root that is 2 eV."""


class DensitySample(nn.Module):
    """The atomic base of some of the `data`, on which the embedding of a `model` is studied.

    Attributes:
        first: The last layer of the density in which the energy is linear.
        others: Those of the further densities.
    """

    A: Tensor
    species: Tensor

    def __init__(self, model: ACE, data: Dataset) -> None:
        super().__init__()
        self.first, *self.others = last_layers(model, "energy")
        graphs = [batch.graph for batch in data.sample(SAMPLE_ATOMS).loader(model.cutoff)]
        self.register_buffer("A", torch.cat([model.atomic_base(graph) for graph in graphs]), persistent=False)
        species = torch.cat([model.atomic_base.species(graph.numbers) for graph in graphs])
        self.register_buffer("species", species, persistent=False)

    def present_weights(self) -> list[Tensor]:
        """Return the model's own weights (elements, functions) of each further density."""
        return [density.weights[0] for density in self.others]

    def densities(self, weights: Sequence[Tensor]) -> Tensor:
        """Return the densities (atoms, densities) for these weights of the further ones. The first is left at zero."""
        values = [own.evaluate(self.A, self.species, w) for own, w in zip(self.others, weights, strict=True)]
        return torch.cat([torch.zeros_like(values[0]), *values]).T

    def slopes(self) -> Tensor:
        """Return the root mean square of dF/dρ for each density."""
        densities = self.densities(self.present_weights()).detach()
        with torch.enable_grad():
            energy = self._embedded(densities.requires_grad_()).sum()
            return torch.autograd.grad(energy, densities)[0].square().mean(0).sqrt()

    def linear_part(self, weights: Sequence[Tensor]) -> Tensor:
        """Return the weights with which the first density best imitates the embedding of the others, by least squares.

        With these taken off the first density, steps in the others and in the embedding have only a nonlinear effect.
        """
        densities = self.densities(weights)
        F = self._embedded(densities)
        sizes = densities[:, 1:].square().mean(0).sqrt().clamp(min=1e-12)
        X = torch.cat([torch.ones_like(F[:, None]), densities[:, 1:] / sizes], dim=1)
        of_element = nn.functional.one_hot(self.species, len(self.first.model.elements)).T[:, None] * X.T
        ridge = 1e-8 * len(X) * torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
        # An element with a reference energy has no constant to take anything off.
        free = nn.functional.pad(self.first.free_constants[:, None], (0, len(sizes)), value=True)
        fitted = torch.linalg.solve(
            (of_element @ X) * free[:, :, None] * free[:, None] + ridge, (of_element @ F) * free
        )
        constants = nn.functional.pad(fitted[:, :1], (0, weights[0].shape[1] - 1))
        return constants + torch.einsum("ep,pef->ef", fitted[:, 1:] / sizes, torch.stack(list(weights)))

    def _embedded(self, densities: Tensor) -> Tensor:
        return self.first.model.heads["energy"].embedding(densities, self.species)


@torch.no_grad()
def seed_densities(model: ACE, data: Dataset) -> None:
    """Start density p as the sum of R_p over all neighbours, since an embedding has no useful slope at zero.

    The first, a plain count of neighbours, is negative, so that its square root binds the atoms.
    """
    sample = DensitySample(model, data)
    for p, density in enumerate(sample.others):
        pairs = {k: f[0].n for k, f in enumerate(density.products()) if len(f) == 1 and not f[0].state.inputs}
        if not pairs:
            raise ValueError("a nonlinear embedding needs pair functions; raise the first entry of max_degree")
        density.weights[0][:, [k for k, n in pairs.items() if n == p % max(pairs.values()) + 1]] = -1.0
    sizes = sample.densities(sample.present_weights()).square().mean(0).sqrt()
    for weight, size in zip(sample.present_weights(), sizes[1:].clamp(min=1e-6), strict=True):
        weight.mul_(FIRST_SIZE[model.config.embedding] / size)
