"""The metatomic export, run by metatomic-ase with its checks of consistency on."""

import numpy as np
import pytest
import torch
from conftest import unavailable
from helpers import assert_same, crystal, dressed, model_of, molecule, slab

import torchace
from torchace import ACECalculator
from torchace_training.cli import main

try:
    from metatensor.torch import Labels
    from metatomic.torch import ModelOutput
    from metatomic_ase import MetatomicCalculator
except ImportError:
    MetatomicCalculator = None

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated", "ignore::torchace.ExtrapolationWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reach"),
    [("sqrt, core", 3.5), ("two layers, spins, charges", 7.0), ("equilibrated charges, a layer", np.inf)],
)
def test_an_engine_gets_what_the_calculator_gives(kind, reach, tmp_path):
    if MetatomicCalculator is None:
        unavailable("needs metatomic-ase")
    model = model_of(kind)
    torchace.save(model, tmp_path / "model.pt")
    assert not main(
        ["export", str(tmp_path / "model.pt"), "--format", "metatomic", "--out", str(tmp_path / "engine.pt")]
    )
    peer = MetatomicCalculator(tmp_path / "engine.pt", check_consistency=True, neighbor_skin=0.0)
    assert peer.model().capabilities().interaction_range == reach
    check_energies(model, peer)
    check_tensors_of_a_batch(model, peer)
    check_selected_atoms(model, peer)


def check_energies(model, peer):
    for structure in (crystal(), molecule(charge=0), slab()):
        atoms = dressed(model, structure)
        for name in ["energy", "energies", "forces"] + ["stress"] * bool(atoms.pbc.all()):
            assert_same(peer.get_property(name, atoms), ACECalculator(model).get_property(name, atoms), name, 1e-6)


def check_tensors_of_a_batch(model, peer):
    structures = [dressed(model, atoms) for atoms in (molecule(charge=0), crystal())]
    offered = {name: output for name, output in peer.model().capabilities().outputs.items() if name != "energy"}
    assert {f"torchace::{p.name}" for p in model.targets() if p.name != "energy"} <= offered.keys()
    for name, found in peer.run_model(structures, offered).items():
        target = model.describe(name.removeprefix("torchace::"))
        expected = [model.predict(atoms, [target.name])[target.name] for atoms in structures]
        assert_same(
            found.block().values[..., 0], (np.concatenate if target.per_atom else np.stack)(expected), name, 1e-6
        )


def check_selected_atoms(model, peer):
    atoms, chosen = dressed(model, crystal()), Labels(["system", "atom"], torch.tensor([[0, 3], [0, 1]]))
    energy = peer.run_model(atoms, {"energy": ModelOutput(unit="eV")}, chosen)["energy"].block().values
    assert_same(energy[0, 0], model.predict(atoms, ["energies"])["energies"][[1, 3]].sum(), tolerance=1e-6)
    with pytest.raises(torch.jit.Error, match="depends on the whole system"):
        peer.run_model(atoms, {"torchace::dipole": ModelOutput()}, chosen)
