"""Fine-tuning on frames that all have a new element leaves the predictions for the old elements as they were."""

import numpy as np
import pytest
import torch
from ase.build import bulk
from helpers import assert_same

import torchace
from torchace import ACE, InputConfig, ModelConfig
from torchace.model.growth import with_elements
from torchace_training import train

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model has learned little"),
    pytest.mark.usefixtures("without_reports"),
]

KINDS = {
    "fixed": {"electrostatics": "fixed"},
    "learned": {"electrostatics": "learned", "charge_degree": (2,)},
    "equilibrated": {"electrostatics": "equilibrated", "charge_degree": (2,)},
    "network": {"embedding": "network"},
    "sqrt and core": {"embedding": "sqrt", "core": "zbl", "core_radii": {"Na-Na": 1, "Na-Cl": 1, "Cl-Cl": 1}},
    "spins": {"inputs": {"magmoms": InputConfig(max_power=(2,))}, "magnetism": "collinear"},
    "references": {"reference_energies": {"Na": -1.0}},
}
QUICK = {"descent": {"charge_effort": 0.001, "max_epochs": 1}, "out": None, "quiet": True}


def salt(seed, potassium=False):
    """With labels that no model here gives, so that every free weight is pulled at."""
    random, atoms = np.random.default_rng(seed), bulk("NaCl", "rocksalt", a=5.4, cubic=True)
    atoms.rattle(0.15, seed=seed)
    atoms.pbc = False
    if potassium:
        atoms.symbols[[0, 2]] = "K"
    atoms.arrays |= {"initial_magmoms": random.normal(size=8), "forces": 0.1 * np.sin(atoms.positions)}
    atoms.info |= {"energy": random.normal(), "dipole": random.normal(size=3)}
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_old_elements_keep_their_predictions(kind, tmp_path):
    old = ACE(ModelConfig(("Na", "Cl"), 4.0, max_degree=(3, 2), **KINDS[kind]), ["energy", "dipole"], seed=0)
    random = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weight in old.parameters():
            weight += 0.05 * torch.randn(weight.shape, generator=random)
        if old.electrostatics:
            old.electrostatics.fixed += torch.tensor([0.5, -0.5])
            old.electrostatics.limits.clamp_(-0.01, 0.01)
    torchace.save(old, tmp_path / "old.pt")
    frames = [salt(seed, potassium=True) for seed in range(3)]
    targets = ["energy", "forces", "dipole"]
    tuned = train(train=frames, valid=frames, initial=tmp_path / "old.pt", targets=targets, **QUICK).model

    actual = tuned.predict(salt(50))
    for name, value in old.predict(salt(50), ["energy", "forces", "dipole"]).items():
        assert_same(actual[name], value, name, tolerance=1e-9)
    start = with_elements(old, {"K": "Na"})
    assert np.abs(tuned.predict(frames[0])["forces"] - start.predict(frames[0])["forces"]).max() > 1e-4
    if old.electrostatics:
        assert np.abs(tuned.predict(frames[0])["charges"] - start.predict(frames[0])["charges"]).max() > 1e-6


def test_old_elements_keep_their_uncertainties(tmp_path):
    options = {"model": {"max_degree": [3, 2], "magnetism": "none"}, "targets": ["forces", "dipole"]}
    old = train(train=[salt(seed) for seed in range(3)], **options, **QUICK).model
    torchace.save(old, tmp_path / "old.pt")
    tuned = train(train=[salt(9, potassium=True)], initial=tmp_path / "old.pt", targets=["forces"], **QUICK).model
    assert tuned.posterior.noise["forces"].min() >= old.posterior.noise["forces"].min()
    for model in (old, tuned):
        model.posterior.noise.clear()
    for name in ("forces", "dipole"):
        actual, expected = (model.uncertainty(salt(50), [name])[f"{name}_uncertainty"] for model in (tuned, old))
        assert_same(actual, expected, name, tolerance=1e-8)


def test_a_new_element_gets_the_charge_that_is_stated_for_it():
    charges = {"electrostatics": "fixed", "fixed_charges": {"Na": 0.5, "Cl": -0.5}}
    old = ACE(ModelConfig(("Na", "Cl"), 4.0, max_degree=(2,), **charges), ["energy"])
    options = {"train": [salt(seed, potassium=True) for seed in range(3)], "initial": old, "targets": ["forces"]}
    tuned = train(model=charges | {"fixed_charges": {"Na": 0.5, "K": 0.75}}, **options, **QUICK).model
    assert tuned.electrostatics.fixed.tolist() == [0.5, -0.5, 0.75] and old.elements == ("Na", "Cl")
    with pytest.raises(ValueError, match=r"its model\.fixed_charges is"):
        train(model=charges | {"fixed_charges": {"Na": 0.6, "K": 0.75}}, **options, **QUICK)


class Shifts(torchace.Term):
    cutoff = 0.0

    def __init__(self):
        super().__init__()
        self.embedding = torch.nn.Embedding(20, 1)

    def forward(self, graph):
        return {"energies": self.embedding(graph.numbers)[:, 0]}


def test_a_model_with_a_new_element_keeps_its_added_terms():
    old, atoms = ACE(ModelConfig(("Na", "Cl"), 4.0, max_degree=(2,)), ["energy"]), salt(0, potassium=True)
    old.add_term(term := Shifts())
    assert_same(with_elements(old, {"K": "Na"}).predict(atoms)["energy"], term.embedding.weight[atoms.numbers].sum())
