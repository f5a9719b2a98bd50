"""An element without labels of a per-atom property gets zero, by every route and from every kind of fit."""

import numpy as np
import pytest
import torch
from helpers import assert_same, inputs_of, molecule
from pytorch_lightning import Trainer

import torchace
from torchace import ACECalculator
from torchace.nn import ElementEmbedding, set_backend
from torchace_training import AtomsDataModule, PropertyModule, predict, train

pytestmark = pytest.mark.usefixtures("without_reports")

LAYERS = {"channels": 2, "layers": 1, "layer_order": 1, "l_max": 1, "layer_radial": 2}


def frames(symbols="OHHOHH", labelled="O", key="size"):
    structures = [molecule(seed, charge=0) for seed in range(8)]
    for atoms in structures:
        atoms.symbols = symbols
        known = np.isin(atoms.get_chemical_symbols(), list(labelled))
        atoms.arrays[key] = np.where(known, 0.1 * atoms.get_all_distances().mean(1), np.nan)
    return structures


def fit(structures, key="size", **options):
    return train(train=structures, targets=[key], out=None, quiet=True, descent={"max_epochs": 1}, **options).model


def assert_only(values, atoms, symbols):
    values = np.asarray(values)
    assert ((values != 0) == np.isin(atoms.get_chemical_symbols(), list(symbols))).all(), values


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    """Return a model whose layers are shared by all elements, and its file."""
    model, path = fit(frames(), model=LAYERS), tmp_path_factory.mktemp("layers") / "model.pt"
    torchace.save(model, path)
    return model, path


@pytest.mark.slow
def test_every_route_gives_zero(layers, tmp_path):
    (model, path), atoms = layers, molecule(20, charge=0)
    plain, graph = torchace.load(path), model.graph(atoms)
    set_backend(plain, "torch")
    torchace.export(path, tmp_path / "model.ts")
    (predicted,) = predict(path, [atoms], uncertainty=True)
    routes = [
        model(graph)["size"].detach(),
        model.predict(atoms)["size"],
        plain.predict(atoms)["size"],
        ACECalculator(path).get_property("size", atoms),
        torch.jit.load(tmp_path / "model.ts")(inputs_of(model, atoms))["size"],
        predicted.arrays["size"],
    ]
    for values in routes:
        assert_only(values, atoms, "O")
        assert_same(np.asarray(values), routes[1])
    assert_only(predicted.arrays["size_uncertainty"], atoms, "O")
    assert_only(predicted.arrays["size_atom_uncertainty"], atoms, "O")


def test_fine_tuning_keeps_earlier_labels_and_adds_new_ones(layers, capsys):
    structures = frames("OHHNHH", labelled="H")
    tuned = train(train=structures, initial=layers[1], solver="direct", out=None).model
    assert "no N atom has a label of size, so theirs is zero" in capsys.readouterr().out
    assert_only(tuned.predict(structures[0])["size"], structures[0], "OH")


def test_a_new_element_does_not_keep_the_values_of_the_one_that_it_copies(tmp_path):
    model, structures = fit(frames(), model={"max_degree": [2]}), frames("OHHNHH")
    del model.metadata["labelled elements"]  # As in an older file.
    torchace.save(model, tmp_path / "model.pt")
    tuned = fit(structures, initial=tmp_path / "model.pt")
    assert_only(tuned.predict(structures[0])["size"], structures[0], "O")
    assert tuned.uncertainty(structures[0])["size_uncertainty"][3] == 0


def test_charges_that_flow_between_the_atoms():
    structures = frames(key="charges")
    charges = fit(structures, "charges", model={"max_degree": [2]}).predict(structures[0])["charges"]
    assert_only(charges, structures[0], "O")
    np.testing.assert_allclose(charges[[0, 3]], structures[0].arrays["charges"][[0, 3]], atol=0.02)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = ElementEmbedding(["H", "O"], channels=1)

    def forward(self, graph):
        return {"size": 1 + self.embedding(graph)[:, 0]}


def test_a_network_of_ones_own_and_its_checkpoint(tmp_path):
    data, atoms = AtomsDataModule(frames(), targets=["size"], cutoff=3.0), molecule(charge=0)
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False, devices=1)
    trainer.fit(module := PropertyModule(Network().double(), data.properties), data)
    trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    again = PropertyModule.load_from_checkpoint(path, network=Network().double(), properties=data.properties)
    for each in (module, again):
        assert_only(ACECalculator(each).get_property("size", atoms), atoms, "O")
