"""Long-range dispersion as a term of any model: Grimme's D2 (J. Comput. Chem. 27, 1787), switched off smoothly.

    E = -s6 Σ_pairs C6 / r⁶ / (1 + exp(-20 (r / R - 1)))        C6 = √(C6_i C6_j),  R = R_i + R_j

In Python, `model.add_term(Dispersion())` adds it, and `train(..., terms=[Dispersion()])` fits what it leaves. A command
takes it as `--term examples/dispersion.py:Dispersion`.
"""

import torch
from ase import units
from ase.data import atomic_numbers

import torchace

PARAMETERS = {"H": (0.14, 1.001), "C": (1.75, 1.452), "N": (1.23, 1.397), "O": (0.70, 1.342)}
"""C6 in J·nm⁶/mol, and the van der Waals radius in Å."""

STEEPNESS = 20.0
SWITCH_WIDTH = 2.0
"""Å. A pair's energy falls to zero over this distance before the cutoff."""


class Dispersion(torchace.Term):
    """The pairwise attraction of atoms. `s6` is 0.75 for PBE and 1.05 for B3LYP, and the `cutoff` is in Å."""

    shares = ("energies",)
    elements = tuple(PARAMETERS)

    def __init__(self, s6: float = 0.75, cutoff: float = 10.0) -> None:
        super().__init__()
        self.s6, self.cutoff = s6, cutoff
        table = torch.zeros(len(atomic_numbers), 2, dtype=torch.float64)
        for symbol, (c6, radius) in PARAMETERS.items():
            table[atomic_numbers[symbol]] = table.new_tensor([c6 * units.J * units.nm**6 / units.mol, radius])
        self.register_buffer("table", table)

    def forward(self, graph: torchace.Graph) -> dict[str, torch.Tensor]:
        """Return the atoms' energies in eV. Each pair is an edge in both directions, and each atom takes half."""
        centre, neighbour = graph.edge_index[0], graph.edge_index[1]
        own = self.get_buffer("table")[graph.numbers]
        c6 = (own[centre, 0] * own[neighbour, 0]).sqrt()
        radius = own[centre, 1] + own[neighbour, 1]

        r = graph.vectors().norm(dim=1)
        damping = torch.sigmoid(STEEPNESS * (r / radius - 1))
        x = ((self.cutoff - r) / SWITCH_WIDTH).clamp(0, 1)
        switch = x**3 * (10 - 15 * x + 6 * x**2)
        pairs = -self.s6 * c6 / r**6 * damping * switch
        return {"energies": torch.zeros_like(graph.positions[:, 0]).index_add(0, centre, pairs / 2)}
