"""What electrostatics adds to a step of liquid water, and our Coulomb sum beside torch-pme's."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import ase.io
import numpy as np
import torch
from ase import Atoms

from torchace import ACE, ACECalculator, Graph, ModelConfig
from torchace.coulomb.ewald import COULOMB
from torchace.coulomb.mesh import Mesh

from .timing import Comparison, Work, interleaved

CUTOFF, WIDTH = 5.0, 1.07
SHORT_RANGE = {
    "a complete basis of 5,000 weights": ModelConfig(("H", "O"), CUTOFF, r0=2.0, max_degree=(15, 14.5, 12.5)),
    "two layers of 32 channels": ModelConfig(("H", "O"), CUTOFF, r0=2.0, channels=32, l_max=3),
}
"""Of the sizes that training chooses for these data."""


def _water(options: Namespace, repeats: int) -> Atoms:
    frame = ase.io.read(options.data / "water_forces" / "train.xyz", 0)
    return Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=True) * repeats


def random_model(config: ModelConfig) -> ACE:
    """With random weights, and the softness and hardness that a fit starts from."""
    model, random = ACE(config, ["energy"]), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in model.outputs.parameters():
            weight.normal_(0, 0.01, generator=random)
    return model


def _step(atoms: Atoms, model: ACE) -> Work:
    atoms = atoms.copy()
    atoms.calc = ACECalculator(model)

    def work() -> None:
        atoms.positions[0] += 1e-5
        atoms.get_forces()

    return work


def electrostatics(options: Namespace) -> Iterator[Comparison]:
    for name, config in SHORT_RANGE.items():
        short = random_model(config)
        for kind in ("learned", "equilibrated"):
            model = random_model(replace(config, electrostatics=kind, charge_width=WIDTH))
            for atoms, rounds in ((_water(options, 1), 6 * options.rounds), (_water(options, 4), options.rounds)):
                times = interleaved(_step(atoms, model), _step(atoms, short), rounds)
                yield Comparison(f"{len(atoms):,} atoms of water, {kind} charges", f"{name} alone", times, len(atoms))


def coulomb(options: Namespace) -> Iterator[Comparison]:
    """Energy, forces and stress of the same Gaussians. torch-pme has its highest order, and our spacing."""
    import torchpme

    for repeats in (1, 4):
        graph = Graph.from_atoms(_water(options, repeats), 1.0)
        q = torch.where(graph.numbers == 1, 0.4, -0.8).double()[:, None]
        potential = torchpme.CoulombPotential(smearing=2**0.5 * WIDTH, prefactor=COULOMB)
        peer = torchpme.PMECalculator(potential, mesh_spacing=0.68 * WIDTH, interpolation_nodes=7).double()

        def forces(
            is_ours: bool, graph: Graph = graph, q: torch.Tensor = q, peer: torch.nn.Module = peer
        ) -> np.ndarray:
            r, cell = graph.positions.clone().requires_grad_(), graph.cell.clone().requires_grad_()
            if is_ours:
                V = Mesh(graph._replace(positions=r, cell=cell), WIDTH, CUTOFF).prepare() @ q / 2
            else:
                V = peer(q, cell[0], r, graph.edge_index[:, :0].T, r.new_zeros(0))
            return torch.autograd.grad((q * V).sum(), [r, cell])[0].numpy()

        difference = np.abs(forces(True) - forces(False)).max() / np.abs(forces(True)).max()
        times = interleaved(lambda: forces(True), lambda: forces(False), options.rounds)
        work = f"the Coulomb sum of {len(q):,} atoms; the forces differ by {difference:.0e}"
        yield Comparison(work, f"torch-pme {torchpme.__version__}", times, len(q))
