"""Training models with channels, fine-tuning with new elements, and uncertainties."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.morse import MorsePotential
from ase.data import chemical_symbols
from helpers import KINDS, assert_same, crystal, dressed, labelled, model_of, molecule, randomised, small_model

import torchace
from torchace import ACE, ACECalculator, ModelConfig
from torchace.io.frames import read_frames
from torchace.model.growth import most_alike, with_elements
from torchace_training import DescentConfig, TargetConfig, predict, train
from torchace_training.cli import main
from torchace_training.data.dataset import Dataset
from torchace_training.data.targets import Target
from torchace_training.fit.stages.calibrate import calibrate
from torchace_training.solvers.descent.layers import LayerDescent
from torchace_training.solvers.processes import World

TARGETS = ["energy", "forces", "dipole", "polarizability"]


@pytest.fixture(scope="module")
def frames(example):
    return ase.io.read(example / "train.xyz", ":"), ase.io.read(example / "test.xyz", ":")


@pytest.fixture(scope="module")
def layered(frames):
    model = {"channels": 16, "layer_order": 2, "hidden_l": 1}
    descent = {
        "max_epochs": 14,
        "learning_rate": 0.02,
        "valid_fraction": 0.35,
    }  # Enough energies to set their intervals.
    return train(train=frames[0], test=frames[1], model=model, descent=descent, out=None, quiet=True)


@pytest.fixture(scope="module")
def linear(frames):
    return train(train=frames[0], test=frames[1], model={"max_degree": [6, 6, 5]}, out=None, quiet=True)


@pytest.mark.slow
def test_layers_learn(layered):
    assert layered.config.solver == "soap"
    for name, errors in layered.metrics["test"].items():
        assert errors["rmse"] < 0.1 * errors["spread"], name


def test_the_gradient_from_differences_is_the_exact_one():
    """Of a loss with responses to positions, strain and inputs, and a dipole's, averaged over its three components."""
    teacher = model_of("two layers, spins, charges")
    names = ["energy", "forces", "stress", "magnetic_forces", "dipole", "born_effective_charges"]
    structures = labelled([dressed(teacher, crystal(seed), seed) for seed in range(2)], teacher, names)
    targets = [Target(teacher.describe(name), name, TargetConfig()) for name in names]
    data = Dataset.from_frames(read_frames(structures), targets, teacher.inputs.values())
    student = ACE(teacher.config, [teacher.describe(name) for name in names], tables=None)
    solver = LayerDescent(student, dict.fromkeys(names, TargetConfig()), DescentConfig(), World(), data, True, "soap")
    solver.student.layers.double()
    (batch,), parameters = data.loader(student.cutoff, 2), solver.free_parameters()

    for step in range(3):
        solver.zero_grad()
        solver.gradient(batch, step, parameters)
        predictions, labels = solver.predictions(batch.graph, names), dict(batch.labels)
        predictions[names[-1]], labels[names[-1]] = (
            predictions[names[-1]][:, step],
            labels[names[-1]][:, 3 * step :][:, :3],
        )
        exact = torch.autograd.grad(
            solver.step_loss(predictions, batch._replace(labels=labels)), parameters, materialize_grads=True
        )
        actual = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        assert_same(*(torch.cat([x.flatten() for x in parts]) for parts in (actual, exact)), tolerance=0.02)


@pytest.mark.slow
def test_smooth_radial_functions_bridge_a_gap_in_the_distances():
    def dimers(distances):
        found = [Atoms("H2", [[0, 0, 0], [0, 0, r]]) for r in distances]
        for atoms in found:
            atoms.calc = MorsePotential(r0=1.0, rho0=1.5, rcut1=3, rcut2=4)
            atoms.get_forces()
        return found

    seen, gap = dimers([*np.linspace(0.9, 1.4, 10), *np.linspace(2.1, 3.0, 10)]), dimers(np.linspace(1.5, 2.0, 6))
    model = {"cutoff": 4.0, "channels": 8, "layers": 1, "layer_order": 1, "l_max": 1, "layer_radial": 16}

    def error(smoothness):
        descent = {"max_epochs": 20, "batch_size": 3, "radial_smoothness": smoothness}
        run = train(train=seen, test=gap, targets=TARGETS[:2], model=model, descent=descent, out=None, quiet=True)
        return run.metrics["test"]["forces"]["rmse"]

    assert error(3) < 0.1 * error(0)


@pytest.mark.slow
def test_a_linear_solution_is_the_start(frames):
    model = {"preset": "small", "max_degree": [5, 5], "layer_order": 2}
    run = train(train=frames[0][:60], targets=["dipole"], model=model, descent={"max_epochs": 1}, out=None, quiet=True)
    assert run.model.has_basis and run.model.layers
    assert run.metrics["valid"]["dipole"]["rmse"] < 0.02 * run.metrics["valid"]["dipole"]["spread"]


@pytest.mark.slow
def test_eighty_elements_get_channels_by_themselves():
    """The gap is a bond's length, of which the elements' constants know nothing."""
    random, structures = np.random.default_rng(0), []
    for k in range(260):
        atoms = Atoms([k % 80 + 1, random.integers(1, 81)], [[0, 0, 0], [random.uniform(1.8, 3.0), 0, 0]])
        atoms.info["gap"] = atoms.get_distance(0, 1)
        structures.append(atoms)
    options = {"targets": ["gap"], "descent": {"max_epochs": 5}, "out": None, "quiet": True}
    run = train(train=structures[:240], test=structures[240:], **options)
    assert run.model.elements == tuple(chemical_symbols[1:81]) and run.model.layers
    counts, gaps = (
        np.array([np.bincount(a.numbers, minlength=81) for a in structures]),
        [a.info["gap"] for a in structures],
    )
    of_constants = counts[240:] @ np.linalg.lstsq(counts[:240], gaps[:240])[0] - gaps[240:]
    assert run.metrics["test"]["gap"]["rmse"] < 0.6 * np.sqrt(np.mean(of_constants**2))
    few = ACE(replace(run.config.model, elements=("H", "He")), [run.model.properties["gap"]])
    assert sum(p.numel() for p in run.model.parameters()) < 1.2 * sum(p.numel() for p in few.parameters())


def test_an_element_of_a_group_need_not_be_in_the_data():
    teacher = small_model([torchace.Property("shift", per_atom=True)], (3, 3))
    frames, options = (
        labelled([molecule(k) for k in range(9)], teacher, ["shift"]),
        {"element_groups": ["O-S"], "max_degree": [3, 3]},
    )
    model, other = (
        train(train=frames, targets=["shift"], model=options | {"r0": 2.0}, out=None, quiet=True).model,
        molecule(),
    )
    other.symbols[0] = "S"
    assert_same(model.predict(other)["shift"][1:], model.predict(molecule())["shift"][1:])


def test_a_second_layer_reaches_twice_as_far():
    chain = Atoms("OHO", [[0, 0, 0], [0, 0, 2.5], [0, 0, 5.0]])
    for layers in (1, 2):
        model = randomised(ACE(ModelConfig(("H", "O"), 3.0, preset="small", layers=layers), ["energy"]))
        assert model.jacobian(chain, "energies", "positions")[0, 2].any() == (layers == 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "huge"}, "choose linear, small"),
        ({"layers": 9}, "layers is 9; it must be from 1 to 6"),
        ({"preset": "linear", "layers": 2}, "a linear model has no layers"),
        ({"channels": 16, "embedding": "sqrt"}, "takes no sqrt embedding"),
        ({"channels": 16, "layer_cutoff": 9.0}, "at most the cutoff"),
        ({"channels": 16, "l_max": 1, "layer_order": 1}, "no product within a channel has the symmetry 2e"),
        ({"max_degree": (3,), "element_groups": ("H-Fe",)}, "element_groups are"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ACE(ModelConfig(("H", "O"), 3.0, **options), ["energy", "polarizability"])


def test_an_element_that_an_added_term_does_not_know_is_refused():
    with pytest.raises(ValueError, match="Dispersion knows only"):
        with_elements(model_of("dispersion"), {"S": "O"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [kind for kind in KINDS if kind not in ("tensors", "spin-orbit", "bessel, order 5", "dispersion")]
)
def test_a_new_element_starts_as_a_copy(kind, tmp_path):
    model = model_of(kind)
    torchace.save(with_elements(model, {"S": "O", "F": "H"}), tmp_path / "grown.pt")
    atoms = dressed(model, crystal() * (1, 1, 2))
    atoms.set_cell(1.6 * atoms.cell, scale_atoms=True)  # Clear of the core, which knows the atomic numbers.
    other = atoms.copy()
    other.symbols[[0, 1, 6]] = "SFF"
    actual = torchace.load(tmp_path / "grown.pt").predict(other)
    for name, value in model.predict(atoms).items():
        assert_same(actual[name], value, name, tolerance=1e-9)


def test_the_template_is_chemically_close():
    assert [most_alike(new, ["H", "O", "Na", "Cu"]) for new in ("S", "K", "Ni")] == ["O", "Na", "Cu"]


@pytest.mark.slow
@pytest.mark.parametrize("start", ["linear", "layered"])
def test_fine_tuning_learns_a_new_element(start, frames, request, tmp_path):
    torchace.save(old := request.getfixturevalue(start).model, tmp_path / "old.pt")
    changed = labelled(frames[0][:60], old, ["dipole"])
    for atoms in changed[::2]:
        atoms.symbols[0], atoms.calc.results["dipole"] = "S", 0.7 * atoms.calc.results["dipole"]
        atoms.calc.atoms = atoms.copy()
    options = {"initial": tmp_path / "old.pt", "targets": ["dipole"], "descent": {"max_epochs": 15}}
    run = train(train=changed[:48], valid=changed[48:], **options, out=None, quiet=True)
    assert run.model.elements[-1] == "S"
    if start == "linear":
        alone = train(train=changed[::2], **options, out=None, quiet=True).model
        assert_same(alone.predict(changed[1])["dipole"], old.predict(changed[1])["dipole"])
    assert run.metrics["valid"]["dipole"]["rmse"] < 0.1 * run.metrics["valid"]["dipole"]["spread"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "layered"])
def test_intervals_cover_the_errors_and_grow_on_distorted_frames(kind, frames, request):
    calculator = ACECalculator(request.getfixturevalue(kind).model)
    inside = {name: [] for name in TARGETS}
    for frame in frames[1]:
        atoms, labels = frame.copy(), frame.calc.results | frame.info
        calculator.calculate(atoms, [*TARGETS, *(f"{name}_uncertainty" for name in TARGETS)])
        for name in TARGETS:
            errors = np.ravel(calculator.results[name]) - np.ravel(labels[name])
            inside[name] += list(np.abs(errors) < 1.645 * np.ravel(calculator.results[f"{name}_uncertainty"]))
    for name in TARGETS:
        assert 0.75 < np.mean(inside[name]) < 0.99, name

    distorted = frames[1][0].copy()
    distorted.positions[0] += [0.5, 0.3, 0.4]
    usual, unusual = (calculator.model.uncertainty(atoms) for atoms in (frames[1][0], distorted))
    for name in TARGETS:
        assert unusual[f"{name}_structure_uncertainty"] > 2 * usual[f"{name}_structure_uncertainty"], name
        assert unusual[f"{name}_atom_uncertainty"].shape == (4,)


@pytest.mark.slow
def test_easy_validation_frames_do_not_narrow_the_intervals(layered, frames):
    model = torchace.io.model_file.from_data(torchace.io.model_file.to_data(layered.model))
    targets = [Target(model.describe("energy"), "energy", TargetConfig())]
    easy, hard = (labelled(frames[1][:30], model, ["energy"], noise) for noise in (1e-6, 0.1))
    calibrate(model, *(Dataset.from_frames(read_frames(x), targets) for x in (easy, hard)))
    widths = [model.uncertainty(atoms, ["energy"])["energy_uncertainty"] for atoms in hard]
    assert np.sqrt(np.mean(np.square(widths))) == pytest.approx(0.1, rel=0.3)


@pytest.mark.slow
def test_a_sample_of_the_posterior_is_a_change_of_the_weights(linear, frames):
    model = torchace.io.model_file.from_data(torchace.io.model_file.to_data(linear.model))
    samples, atoms, changes = model.posterior.samples["energy"][0], frames[1][0], []
    weight, mean = model.heads["energy"].contraction.expansions[0].weight, model.predict(frames[1][0])["forces"]
    start = weight.detach().clone()
    for sample in samples:
        weight.data = start + sample
        changes.append(model.predict(atoms)["forces"] - mean)
    expected = np.sqrt(np.mean(np.square(changes), axis=0) + model.posterior.noise["forces"].item())
    assert_same(linear.model.uncertainty(atoms, "forces")["forces_uncertainty"], expected, tolerance=1e-6)


@pytest.mark.slow
def test_predict_ranks_frames_by_uncertainty(linear, frames, tmp_path, capsys):
    structures = [atoms.copy() for atoms in frames[1][:5]]
    structures[3].positions[0] += [0.0, 0.4, 0.5]
    torchace.save(linear.model, tmp_path / "model.pt")
    ase.io.write(tmp_path / "pool.xyz", structures)
    assert not main(
        [
            "predict",
            *(str(tmp_path / name) for name in ("model.pt", "pool.xyz")),
            "--uncertainty",
            "--out",
            str(tmp_path / "out.xyz"),
        ]
    )
    assert "forces:          least certain in frames 3, " in capsys.readouterr().out
    written = ase.io.read(tmp_path / "out.xyz", 3)
    assert written.arrays["forces_uncertainty"].shape == (4, 3) and written.info["dipole_structure_uncertainty"] > 0


def test_a_model_without_a_posterior_says_so():
    assert "energy_uncertainty" not in ACECalculator(small_model()).implemented_properties
    with pytest.raises(ValueError, match="has no uncertainties"):
        predict(small_model(), molecule(), uncertainty=True)
