"""The energies of lone atoms, and what else fine-tuning must remember."""

import re

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from conftest import ROOT
from helpers import alloy, assert_same, inputs_of, labelled, molecule, small_model

import torchace
from torchace import ACE, ModelConfig, Property
from torchace_training import evaluate, read_config, train

pytestmark = pytest.mark.usefixtures("without_reports")

UNDERTRAINED = r"warning, \w+: the model has learned little"  # A few epochs of a descent get this, rightly.
OFFSETS = {"Cu": -1000.0, "Au": -5000.0}
LAYERS = {"channels": 4, "layers": 1, "layer_order": 2, "l_max": 1, "layer_radial": 4}
FITS = {
    "direct": {"model": {"max_degree": [5, 4]}},
    "adam": {"model": {"max_degree": [5, 4]}, "solver": "adam"},
    "embedding": {"model": {"max_degree": [4, 3], "embedding": "sqrt"}},
    "layers": {"model": LAYERS},
}


def computed(atoms, shift=0.0):
    atoms.calc = EMT()
    energy = atoms.get_potential_energy() + sum(OFFSETS[symbol] + shift for symbol in atoms.symbols)
    atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=atoms.get_forces())
    return atoms


def alloys(seeds, shift=0.0):
    mixes = (["Cu", "Au"], ["Cu", "Cu", "Cu", "Au"])
    return [computed(alloy(mixes[seed % 2], 3.75 + 0.02 * (seed % 7), 0.08, seed), shift) for seed in seeds]


def lone(shift=0.0):
    return [computed(Atoms("Cu"), shift), computed(Atoms("Au", cell=[15, 15, 15], pbc=True), shift)]


def assert_lone_atoms_exact(model, shift=0.0):
    for atoms in lone(shift):
        assert model.predict(atoms)["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_frames_of_lone_atoms_fix_their_energies(kind, tmp_path, capsys):
    run = train(
        train=lone() + alloys(range(14)), test=alloys([20, 21]), **FITS[kind], descent={"max_epochs": 4}, out=tmp_path
    )
    shown = capsys.readouterr().out
    assert "warning" not in (shown if kind == "direct" else re.sub(UNDERTRAINED, "", shown))
    assert_lone_atoms_exact(torchace.load(tmp_path))
    assert run.model.reference_energies == {atoms.symbols[0]: atoms.get_potential_energy() for atoms in lone()}
    assert read_config(tmp_path / "config.yaml").model.reference_energies == run.model.reference_energies
    assert run.metrics["test"]["energy"]["rmse"] < 0.1  # The atoms are bound by 3.5 eV.


def test_stated_energies_are_kept_and_checked(capsys):
    stated = {atoms.symbols[0]: atoms.get_potential_energy() for atoms in lone()}
    options = {"train": alloys(range(6)), "out": None}
    assert_lone_atoms_exact(
        train(**options, model={"max_degree": [4], "reference_energies": stated | {"H": -13}}).model
    )
    assert "warning" not in capsys.readouterr().out
    train(**options, model={"max_degree": [4], "reference_energies": {s: x / units.Hartree for s, x in stated.items()}})
    assert "are model.reference_energies in eV" in capsys.readouterr().out


@pytest.mark.slow
def test_a_new_model_starts_with_them_and_an_export_keeps_them(tmp_path):
    model = ACE(ModelConfig(("H", "O"), 3.0, reference_energies={"O": -2041.0}, **LAYERS), ["energy"])
    model.heads["energy"].maps[0].weight.data.fill_(1.0)
    assert model.predict(Atoms("O"))["energy"] == pytest.approx(-2041.0, abs=1e-10)
    torchace.export(model, tmp_path / "model.ts")
    exported = torch.jit.load(tmp_path / "model.ts")
    assert_same(exported(inputs_of(model, molecule()))["energies"], model.predict(molecule())["energies"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["direct", "layers"])
def test_fine_tuning_keeps_renews_or_frees_them(kind, tmp_path, capsys):
    options = {"descent": {"max_epochs": 3}, "test": alloys([20, 21])}
    train(train=lone() + alloys(range(8)), **FITS[kind], **options, out=tmp_path, quiet=True)
    options |= {"initial": tmp_path, "out": None}
    assert_lone_atoms_exact(train(train=alloys(range(8, 14)), **options).model)

    options["test"] = alloys([20, 21], shift=50)
    renewed = train(train=lone(50) + alloys(range(8, 14), 50), **options)
    assert_lone_atoms_exact(renewed.model, 50)
    assert "warning" not in re.sub(UNDERTRAINED, "", capsys.readouterr().out)
    freed = train(train=alloys(range(8, 14), 50), **options)
    assert "the new energies have another zero" in capsys.readouterr().out
    assert all(run.metrics["test"]["energy"]["rmse"] < 0.1 for run in (renewed, freed))


@pytest.mark.slow
def test_fine_tuning_reads_labels_as_the_first_training_did(tmp_path):
    teacher = small_model(["dipole", Property("tensor", "ij=ji")], (3, 3))
    frames = labelled([molecule(seed) for seed in range(60)], teacher, ["dipole", "tensor"])
    for atoms in frames[:50]:
        atoms.info["p"] = atoms.calc.results.pop("dipole") / units.Debye
        atoms.info["six"] = atoms.info.pop("tensor")[[0, 1, 2, 4, 5, 8]]
    stated = {"dipole": {"key": "p", "unit": "Debye"}, "tensor": {"key": "six", "order": "xx xy xz yy yz zz"}}
    train(train=frames[:25], properties=stated, model=teacher.config, out=tmp_path / "first", quiet=True)

    for name, new in (("same keys", frames[25:50]), ("usual keys", frames[50:])):
        targets = ["dipole", "tensor"] if name == "usual keys" else []
        run = train(train=new, initial=tmp_path / "first", targets=targets, out=tmp_path / name, quiet=True)
        assert set(run.config.targets) == {"dipole", "tensor"}
        for target, value in teacher.predict(molecule(99)).items():
            assert_same(run.model.predict(molecule(99))[target], value, target, tolerance=0.02)
        assert evaluate(tmp_path / name, new)["dipole"]["rmse"] < 0.01


def test_weights_that_a_fit_holds_still_count_in_it(tmp_path):
    """The old elements' weights are held if every frame has a new element."""
    teacher = small_model(["energy"], (3,))
    torchace.save(teacher, tmp_path / "old.pt")
    frames = labelled([molecule(seed, charge=0) for seed in range(12)], teacher, ["energy", "forces"], noise=1e-4)
    for atoms in frames:
        atoms.symbols[0], atoms.calc.atoms = "S", None
    errors = train(train=frames, initial=tmp_path / "old.pt", out=None, quiet=True).metrics["train"]["forces"]
    assert errors["rmse"] < 1e-3 * errors["spread"]


def test_the_config_of_a_released_fine_tuning_still_repeats_it(tmp_path):
    path = ROOT / "tests" / "formats" / "2_molecule.pt"
    old = torchace.load(path)
    frames = labelled([molecule(seed) for seed in range(4)], old, ["dipole"])
    ase.io.write(tmp_path / "a.xyz", frames)
    options = {name: x for name, x in vars(old.config).items() if name not in ("charge_flow", "latent_charges")}
    run = train(
        train=tmp_path / "a.xyz", initial=path, model=options | {"reference_energies": None}, out=None, quiet=True
    )
    assert run.model.config.charge_flow == "fragments"
    assert np.allclose(run.model.predict(frames[0])["dipole"], old.predict(frames[0])["dipole"], atol=1e-5)
