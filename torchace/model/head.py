"""The part of a model that belongs to one property."""

from typing import Any

import torch
from torch import Tensor, nn

from ..graph import Graph
from ..nn import Readout, SymmetricContraction
from ..properties import Property

ATOMIC_ENERGIES = Property("energies", per_atom=True, unit="eV")


class Head(nn.Module):
    """A contraction and a readout. Only the energy's has an embedding or a core."""

    def __init__(self, contraction: SymmetricContraction, readout: Readout, embedding: Any, core: Any) -> None:
        super().__init__()
        self.contraction, self.readout, self.embedding, self.core = contraction, readout, embedding, core
        self.width = sum(irrep.dim for irrep in readout.inputs)

    def forward(self, A: Tensor, graph: Graph, species: Tensor, folded: list[Tensor]) -> Tensor:
        """The irreps of each atom. An energy is E0 + core(F(ρ)), where E0 is the constant of the first density."""
        own = species.narrow(0, 0, A.shape[0])
        G = self.contraction(A, own, folded)
        if self.embedding is None and self.core is None:
            return G
        reference = folded[0][:, 0].index_select(0, own)
        energies = G[:, 0] - reference
        if self.embedding is not None:
            energies = self.embedding(torch.cat([energies[:, None], G[:, 1:]], dim=1), own)
        if self.core is not None:
            energies = self.core(energies, graph, species)
        return (reference + energies)[:, None]

    def results(self, irreps: Tensor, graph: Graph) -> dict[str, Tensor]:
        name = self.readout.target.name
        return {name: self.readout(irreps, graph)} | ({ATOMIC_ENERGIES.name: irreps[:, 0]} if name == "energy" else {})
