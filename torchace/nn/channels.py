"""Several copies of one irrep, as an axis of one expansion."""

from typing import Any

import torch
from torch import Tensor, nn

from ..basis.tables import CouplingTable
from ..irreps import Irrep
from .atomic_base import OneParticleBasis
from .expansion import Expansion

FEW_ELEMENTS = 4
"""Up to this many, applying every element's weights to every atom is faster than sorting the atoms."""


class ChannelExpansion(Expansion):
    """G_ic = Σ_f weight[c, element of i, f] B_f(A_i). The basis is computed once, for all channels c."""

    def __init__(self, base: OneParticleBasis, irrep: Irrep, table: CouplingTable, channels: int) -> None:
        super().__init__(base, irrep, table)
        self.weight = nn.Parameter(self.weight.new_zeros(channels, *self.weight.shape))

    def forward(self, A: Tensor, species: Tensor) -> Tensor:
        """(atoms, components of A), (atoms,) -> (atoms, channels × (2L + 1)), channel by channel."""
        B = self.basis(A).permute(1, 2, 0)  # (functions, 2L + 1, atoms), which is how it lies in memory
        channels, elements, _ = self.weight.shape
        if elements <= FEW_ELEMENTS or self.backend == "export":
            G = (self.weight.flatten(0, 1) @ B.flatten(1)).view(channels, elements, *B.shape[1:])
            if elements > 1:
                G = G.gather(1, species.expand(channels, 1, *B.shape[1:]))
            return G.flatten(0, 2).T
        G = B.new_zeros(len(species), channels * self.irrep.dim)
        for element in species.unique().tolist():
            atoms = torch.nonzero(species == element)[:, 0]
            own = self.weight[:, element] @ B.index_select(2, atoms).flatten(1)
            G = G.index_copy(0, atoms, own.view(-1, len(atoms)).T)
        return G

    def freeze(self) -> None:
        """Nothing is folded here, but the tables of the basis must be there before a trace."""
        self.basis(self.value.new_zeros(1, self.variables - 1))

    def extra_repr(self) -> str:
        return f"{len(self.weight)}x{super().extra_repr()}"


class Channel:
    """One channel of a `ChannelExpansion`, with the members of an `Expansion`. Its `weight` is a view."""

    def __init__(self, expansion: ChannelExpansion, channel: int) -> None:
        self.expansion, self.channel = expansion, channel

    @property
    def weight(self) -> Tensor:
        """(elements, functions)."""
        return self.expansion.weight[self.channel]

    def fold(self) -> Tensor:
        return self.expansion.folded(self.weight)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "expansion":  # As copying and unpickling ask for.
            raise AttributeError(name)
        return getattr(self.expansion, name)
