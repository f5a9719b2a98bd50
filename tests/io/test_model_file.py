"""Model files."""

import json
import subprocess
import sys
from pathlib import Path

import ase.io.jsonio
import numpy as np
import pytest
import torch
from conftest import ROOT
from helpers import DISPERSION, KINDS, assert_same, crystal, dressed, model_of, molecule, small_model

import torchace


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, tmp_path):
    model = model_of(kind)
    torchace.save(model, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)["format"] == (4 if model.added_terms else 3)
    loaded = torchace.load(tmp_path / "model.pt", terms=model.added_terms)
    assert (loaded.config, loaded.properties) == (model.config, model.properties)
    atoms = dressed(model, crystal())
    for name, value in model.predict(atoms).items():
        assert_same(loaded.predict(atoms)[name], value, name)


def test_numpy_numbers_in_a_config_are_saved_as_plain_ones(tmp_path):
    model = torchace.ACE(torchace.ModelConfig(("H",), np.float64(3), max_degree=np.array([3, 3])), ["energy"])
    torchace.save(model, tmp_path / "model.pt")
    assert torchace.load(tmp_path / "model.pt").config.max_degree == (3, 3)


@pytest.mark.slow
def test_prediction_needs_neither_lightning_nor_e3nn_and_changes_no_global_state(tmp_path):
    torchace.save(small_model(), tmp_path / "model.pt")
    program = """
import sys, torch
def state(): return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before = state()
import ase.build, torchace
torchace.ACECalculator("model.pt").get_forces(ase.build.molecule("H2O"))
assert not {"e3nn", "pytorch_lightning", "torchace_training"} & set(sys.modules)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    torchace.save(small_model(), path)
    before = path.read_bytes()

    def fill_the_disk(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        torchace.save(small_model(seed=1), path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data | {"format": 99}, "newer format 99"),
        (lambda data: data | {"weights": {}}, "damaged"),
        (lambda data: data["weights"], "not a torchace model"),
        (lambda data: data | {"metadata": np.ones}, "not a torchace model"),
    ],
)
def test_wrong_contents_are_named(tmp_path, change, message):
    path = tmp_path / "model.pt"
    torchace.save(small_model(), path)
    torch.save(change(torch.load(path)), path)
    with pytest.raises(ValueError, match=message):
        torchace.load(path)


def test_damage_is_noticed(tmp_path):
    path, model = tmp_path / "model.pt", small_model()
    torchace.save(model, path)
    whole = path.read_bytes()
    weights = next(model.parameters()).detach().numpy().tobytes()
    for damaged in (whole[: len(whole) // 2], whole.replace(weights, bytes(len(weights)))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            torchace.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "formats").glob("*.pt")), ids=lambda path: path.stem)
def test_files_of_every_released_format_give_their_stored_predictions(path):
    """Each file was written by the release that introduced its format. Never write them again."""
    model = torchace.load(path, terms=[DISPERSION] if "dispersion" in path.name else [])
    stored = json.loads(path.with_suffix(".json").read_text())
    atoms = ase.io.jsonio.decode(stored["atoms"])
    assert set(stored["predictions"]) <= set(model.properties)
    for name, value in stored["predictions"].items():
        assert_same(model.predict(atoms)[name], value, name)
    for name, value in stored.get("uncertainties", {}).items():
        assert_same(model.uncertainty(atoms)[name], value, name)


def test_a_released_dipole_model_adds_up_for_distant_molecules_and_in_a_box():
    model = torchace.load(ROOT / "tests" / "formats" / "2_molecule.pt")
    first, second = molecule(charge=0), molecule(1, charge=0)[:3]
    a, b = model.predict(first), model.predict(second)
    second.translate([12, 0, 0])
    both = first + second
    for pbc in (False, True):
        both.cell, both.pbc = [30, 20, 20], pbc
        both.translate([-0.6, -0.6, -0.6])
        both.wrap()
        for name, value in model.predict(both).items():
            assert_same(value, a[name] + b[name] if name == "dipole" else np.concatenate([a[name], b[name]]), name)
