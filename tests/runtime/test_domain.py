"""Warnings of structures that are unlike the training data, and the total charge that a model remembers."""

import warnings

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from helpers import alloy, assert_same, crystal, inputs_of, labelled, molecule, small_model

import torchace
from torchace import ACECalculator, ExtrapolationWarning, Graph
from torchace.graph import geometry_of
from torchace.kernels.census import Census, shell_table
from torchace.simulate import StaticPolarizability
from torchace_training import evaluate, predict, train

LAYERS = {"channels": 2, "layers": 1, "layer_order": 1, "l_max": 1, "layer_radial": 2}


def fit(frames, model=None, **options):
    return train(train=frames, model=model or {"max_degree": [2]}, out=None, quiet=True, **options).model


def with_gap(frames):
    for k, atoms in enumerate(frames):
        atoms.info["gap"] = float(k)
    return frames


def complaints(model, atoms):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ACECalculator(model).calculate(atoms)
    return [str(warning.message) for warning in caught if warning.category is ExtrapolationWarning]


@pytest.fixture(scope="module")
def formaldehyde(example):
    return fit(example / "train.xyz", targets=["dipole"]), ase.io.read(example / "test.xyz", ":")


@pytest.fixture(scope="module", params=["basis", "layers"])
def copper(request):
    frames = with_gap([Atoms("Cu"), *(alloy(["Cu"], 3.55 + seed / 100, 0.08, seed) for seed in range(12))])
    return fit(frames, LAYERS if request.param == "layers" else None, targets=["gap"], descent={"max_epochs": 1})


def test_the_census_against_a_plain_count():
    atoms, radii = crystal() * (2, 1, 1), np.array([1.2, 2.0, 2.9, 3.4])
    species = (atoms.numbers == 8).astype(int)
    census = Census.of(geometry_of(Graph.from_atoms(atoms, 4.0)), species, 2, shell_table(radii))
    i, j, r = neighbor_list("ijd", atoms, 4.0)
    counts = np.array([np.bincount(i[r < radius], minlength=len(atoms)) for radius in radii]).T
    for element in range(2):
        assert (census.fewest[element] == counts[species == element].min(0)).all()
        assert (census.most[element] == counts[species == element].max(0)).all()
    assert_same(np.sqrt(census.shortest[0, 1]), r[species[i] != species[j]].min())


@pytest.mark.slow
def test_frames_like_the_training_frames_give_no_warning(formaldehyde, copper):
    assert not any(complaints(formaldehyde[0], atoms) for atoms in formaldehyde[1])
    assert not any(complaints(copper, alloy(["Cu"], 3.6, 0.08, seed) * (1, 2, 1)) for seed in range(20, 30))
    assert not complaints(copper, Atoms("Cu"))


@pytest.mark.parametrize("atom", [0, 2])
def test_a_bond_at_twice_its_length(formaldehyde, atom):
    model, atoms = formaldehyde[0], formaldehyde[1][0].copy()
    carbon = atoms.symbols.index("C")
    atom += atom == carbon
    atoms.set_distance(carbon, atom, 2 * atoms.get_distance(carbon, atom), fix=0)
    (message,) = complaints(model, atoms)
    assert "in training had at least" in message


def test_a_crystal_at_half_or_twice_its_volume_or_without_its_cell(copper):
    squeezed, swollen, cluster, film = (bulk("Cu", a=3.6 * x ** (1 / 3), cubic=True) * 2 for x in (0.5, 2, 1, 1))
    cluster.pbc, film.pbc = False, (True, True, False)
    for atoms, expected in (
        (squeezed, "at most"),
        (swollen, "at least"),
        (cluster, "no periodic cell"),
        (film, "at least"),
    ):
        (message,) = complaints(copper, atoms)
        assert expected in message


def test_molecules_that_touch_and_elements_that_never_met(formaldehyde):
    model, (first, second, *_) = formaldehyde
    second = second.copy()
    second.translate(first.get_center_of_mass() - second.get_center_of_mass() + [3.5, 0, 0])
    assert complaints(model, first + second)
    second.translate([10, 0, 0])
    assert not complaints(model, first + second)

    pure = fit(
        with_gap([alloy([symbol], 3.8, 0.05, seed) for seed in range(3) for symbol in ("Cu", "Au")]), targets=["gap"]
    )
    assert "Cu and Au are" in complaints(pure, alloy(["Cu", "Au"], 3.8, 0.05))[0]


def test_each_kind_of_warning_comes_once_and_from_every_command(copper, tmp_path):
    squeezed, swollen = with_gap([bulk("Cu", a=2.8), bulk("Cu", a=4.6)])
    torchace.save(copper, tmp_path / "model.pt")
    for command in (predict, evaluate):
        with pytest.warns(ExtrapolationWarning) as caught:
            command(tmp_path / "model.pt", [squeezed, squeezed, swollen])
        assert len(caught) == 2


def test_fine_tuning_adds_to_what_the_model_has_seen(copper, tmp_path):
    torchace.save(copper, tmp_path / "model.pt")
    swollen = with_gap([alloy(["Cu"], 4.4, 0.08, seed) for seed in range(3)])
    tuned = train(train=swollen, initial=tmp_path / "model.pt", solver="direct", out=None, quiet=True).model
    assert complaints(copper, swollen[0])
    assert not complaints(tuned, swollen[0]) and not complaints(tuned, alloy(["Cu"], 3.6, 0.08))


@pytest.fixture(scope="module", params=["total_charge", "charge", "option"])
def cation(request):
    frames = labelled([molecule(seed) for seed in range(30)], small_model(), ["dipole", "polarizability"])
    for atoms in frames:
        del atoms.info["total_charge"]
        if request.param != "option":
            atoms.info[request.param] = 1
    return fit(frames, total_charge=1 if request.param == "option" else None)


def charge_of(dipole):
    """From how a function's dipole moves with the molecule."""
    atoms, moved = molecule(), molecule()
    moved.translate([1, 0, 0])
    return (dipole(moved) - dipole(atoms))[0]


def without_info(atoms, **info):
    atoms.info = info
    return atoms


@pytest.mark.slow
def test_the_charge_is_the_argument_or_the_structures_or_the_trainings(cation):
    def charge(calculator, **info):
        return charge_of(lambda atoms: calculator.get_dipole_moment(without_info(atoms, **info)))

    calculator = ACECalculator(cation)
    assert charge(calculator) == pytest.approx(1)
    assert charge(calculator, charge=2) == pytest.approx(2)
    assert charge(calculator, charge=2, total_charge=0) == pytest.approx(0, abs=1e-9)
    assert charge(ACECalculator(cation, -1), total_charge=2) == pytest.approx(-1)
    atoms = without_info(molecule())
    before = calculator.get_dipole_moment(atoms)
    calculator.set(total_charge=3)
    assert_same(calculator.get_dipole_moment(atoms) - before, 2 * atoms.positions.mean(0))
    assert atoms.info == {}


def test_everything_else_takes_the_charge_of_the_training_too(cation):
    assert charge_of(lambda atoms: cation.predict(without_info(atoms))["dipole"]) == pytest.approx(1)
    assert charge_of(lambda atoms: predict(cation, without_info(atoms))[0].get_dipole_moment()) == pytest.approx(1)
    assert cation.graph(without_info(molecule())).total_charge == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        StaticPolarizability(cation)(without_info(molecule()))


@pytest.mark.slow
def test_torchscript_takes_the_charge_of_the_training(tmp_path):
    model = fit(labelled([molecule(seed) for seed in range(3)], small_model(), ["dipole"]))
    torchace.export(model, tmp_path / "model.ts")
    inputs = inputs_of(model, molecule())
    del inputs["total_charge"]
    assert_same(torch.jit.load(tmp_path / "model.ts")(inputs)["dipole"][0], model.predict(molecule())["dipole"])


def test_a_charge_that_the_model_cannot_place(cation):
    assert "the total charge is 0, and was 1" in complaints(cation, molecule(charge=0))[0]
    other = molecule(1)
    other.translate([20, 0, 0])
    assert "spread evenly over fragments" in complaints(cation, molecule() + other)[0]
    boxed = molecule()
    boxed.set_cell([20, 20, 20])
    boxed.pbc = True
    assert "about the mean position" in complaints(cation, boxed)[0]


def test_an_ion_is_apart_from_a_molecule_beyond_the_cutoff_of_its_charges():
    config = torchace.ModelConfig(("H", "O"), 5.0, channels=2, layer_cutoff=3.0)
    atoms = Atoms("OHOH2", [[0, 0, 0], [-1, 0, 0], [4, 0, 0], [4.6, 0.8, 0], [4.6, -0.8, 0]], info={"charge": -1})
    assert "spread evenly over fragments" in complaints(torchace.ACE(config, ["dipole"]), atoms)[0]


def test_a_model_that_was_trained_without_the_key_charge_says_so(example):
    model, atoms = fit(example / "train.xyz", targets=["dipole"]), ase.io.read(example / "test.xyz", 0)
    del model.metadata["total charges"]  # As in formats 1 and 2.
    assert "ignored that key" in complaints(model, without_info(atoms, charge=1))[0]
    assert not complaints(model, without_info(atoms, total_charge=1))
