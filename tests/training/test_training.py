"""A student with the teacher's basis must learn the teacher."""

import csv

import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import TENSORS, assert_same, crystal, labelled, molecule, randomised, small_model

import torchace
from torchace_training import evaluate, train

pytestmark = pytest.mark.slow

OWN_BORN_CHARGES = {"born_effective_charges": {"derivative_of": "none"}}


def fit(frames, teacher, **options):
    return train(**{"train": frames, "model": teacher.config, "out": None, "quiet": True} | options)


def assert_learnt(run, teacher, atoms, names, tolerance=1e-6):
    for name, value in teacher.predict(atoms, names).items():
        assert_same(run.model.predict(atoms)[name], value, name, tolerance)


def mixed(count):
    return [molecule(k, charge=k % 3 - 1)[: 4 + k % 3] if k % 2 else crystal(k) for k in range(count)]


def test_the_direct_solver_recovers_every_built_in():
    names = ["energy", "forces", "stress", "dipole", "polarizability", "charges", "born_effective_charges"]
    teacher = small_model(names)
    run = fit(labelled(mixed(200), teacher, names), teacher, properties=OWN_BORN_CHARGES, direct={"max_iterations": 25})
    assert set(run.config.targets) == set(names)
    assert_learnt(run, teacher, crystal(999), names)
    assert_learnt(run, teacher, molecule(999), ["dipole", "charges"])


def test_custom_properties_are_inferred_and_recovered():
    targets = [
        target for target in TENSORS if target.name in ("gap", "shielding", "curl", "rotation", "beta", "elastic")
    ]
    teacher = torchace.ACE(torchace.ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(5, 5)), targets)
    names = list(randomised(teacher).properties)
    stated = {"rotation": {"axial": True}, "gap": {"intensive": True}, "elastic": {"intensive": True}}
    run = fit(
        labelled(mixed(200), teacher, names), teacher, targets=names, properties=stated, direct={"max_iterations": 25}
    )
    for target in targets:
        inferred = run.model.properties[target.name]
        assert (inferred.symmetries, inferred.per_atom) == (target.symmetries, target.per_atom)
    assert_learnt(run, teacher, molecule(999), names, tolerance=1e-5)


@pytest.mark.parametrize("solver", ["direct", "lbfgs"])
def test_missing_labels_are_masked(solver):
    names = ["energy", "forces", "dipole", "born_effective_charges"]
    teacher = small_model(names)
    frames = labelled([molecule(k) for k in range(60)], teacher, names)
    for k, atoms in enumerate(frames):
        del atoms.calc.results[("energy", "forces", "dipole")[k % 3]]
        atoms.calc.results.get("forces", np.zeros((2, 3)))[1, 2] = np.nan
        atoms.arrays["born_effective_charges"][k % 6, k % 9] = np.nan
    run = fit(frames, teacher, solver=solver, properties=OWN_BORN_CHARGES, descent={"max_epochs": 4})
    assert run.metrics["train"]["born_effective_charges"]["count"] == 45 * (60 if solver == "direct" else 54)
    assert_learnt(run, teacher, molecule(999), names, tolerance=2e-2)


def test_reference_energies_and_isotropic_offsets_are_fitted():
    teacher = small_model()
    with torch.no_grad():
        teacher.heads["energy"].contraction.expansions[0].weight[:, 0] = torch.tensor([-13.6, -2041.3])
    run = fit(
        labelled(mixed(200), teacher, ["energy", "forces", "polarizability"]), teacher, direct={"max_iterations": 25}
    )
    for symbol in "HO":
        assert_learnt(run, teacher, Atoms(symbol), ["energy", "polarizability"], tolerance=1e-5)


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_the_regularisation_follows_the_noise(noise):
    """With more weights than labels, a fit that is too tight or too loose would miss the noise level."""
    teacher, frames = small_model(["dipole"]), [molecule(k) for k in range(250)]
    config = torchace.ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(9, 9, 8))
    run = fit(labelled(frames[:200], teacher, ["dipole"], noise), teacher, model=config)
    assert sum(weight.numel() for weight in run.model.parameters()) > 600
    assert 0.7 * noise < run.metrics["train"]["dipole"]["rmse"] < 1.1 * noise
    assert evaluate(run.model, labelled(frames[200:], teacher, ["dipole"]))["dipole"]["rmse"] < noise


def test_a_weight_trades_one_target_against_the_other():
    teacher = small_model(["energy"])
    frames = labelled([molecule(k) for k in range(40)], teacher, ["energy", "forces"], noise=0.01)
    low, high = (fit(frames, teacher, properties={"energy": {"weight": w}}).metrics["train"] for w in (0.01, 100))
    assert high["energy"]["rmse"] < low["energy"]["rmse"] / 2
    assert high["forces"]["rmse"] > low["forces"]["rmse"]


def test_degenerate_data_give_a_finite_model():
    teacher = small_model()
    for frames in ([molecule()], [molecule()] * 3, [Atoms("H"), Atoms("O")]):
        run = fit(labelled(frames, teacher, ["energy", "forces", "dipole", "polarizability"]), teacher)
        assert all(weight.isfinite().all() for weight in run.model.parameters())
        assert_learnt(run, teacher, frames[0], ["energy", "polarizability"], tolerance=2e-2)


@pytest.mark.parametrize(("solver", "count", "epochs"), [("adam", 150, 50), ("lbfgs", 50, 4)])
def test_gradient_solvers_learn_log_and_keep_the_best_epoch(solver, count, epochs, tmp_path):
    """Adam needs large batches and time to lower its rate, or its last errors depend on the order of the frames."""
    names = ["energy", "forces", "stress", "dipole", "polarizability"]
    teacher = small_model()
    frames = labelled(mixed(count + 10), teacher, names)
    options = {"max_epochs": epochs, "learning_rate": 0.02, "batch_size": 25}
    run = fit(frames[:count], teacher, valid=frames[count:], solver=solver, descent=options, out=tmp_path)
    for name, errors in run.metrics["valid"].items():
        assert errors["rmse"] < 0.05 * errors["spread"], name

    with (tmp_path / "log" / "metrics.csv").open() as file:
        losses = [float(row["valid_loss"]) for row in csv.DictReader(file) if row["valid_loss"]]
    losses = losses[1:]  # The first is that of the start.
    assert len(losses) == min(epochs, np.argmin(losses) + 1 + run.config.descent.patience)
    assert torch.load(tmp_path / "checkpoints" / "last.ckpt", weights_only=True)["epoch"] == len(losses) - 1
    assert torch.load(tmp_path / "checkpoints" / "best.ckpt", weights_only=True)["epoch"] == np.argmin(losses)
    best = torchace.load(tmp_path / "checkpoints" / "best.ckpt")
    assert_learnt(run, best, crystal(), names, tolerance=1e-12)


def test_doubtful_labels_get_a_warning(capsys):
    teacher = small_model(["energy", "charges", TENSORS[2]])
    frames = labelled([molecule(k) for k in range(4)], teacher, ["forces", "charges", "local_field"])
    for atoms in frames:
        del atoms.info["total_charge"]
        atoms.arrays["local_field"][atoms.numbers == 8] = np.nan
    fit(frames, teacher, targets=["forces", "charges", "local_field"], quiet=False)
    shown = capsys.readouterr().out
    for warning in ("charges add up to 1.00", "no O atom has a label", "arbitrary offset"):
        assert warning in shown


def test_early_stopping(tmp_path):
    """Validation labels from another teacher soon stop improving."""
    teacher, frames = small_model(["dipole"]), [molecule(k) for k in range(20)]
    valid = labelled(frames, small_model(["dipole"], seed=1), ["dipole"])
    fit(
        labelled(frames, teacher, ["dipole"]),
        teacher,
        valid=valid,
        solver="adam",
        descent={"patience": 2},
        out=tmp_path,
    )
    best, last = (torch.load(tmp_path / "checkpoints" / f"{name}.ckpt")["epoch"] for name in ("best", "last"))
    assert last == best + 2


def test_training_leaves_the_global_random_state_alone():
    teacher = small_model(["dipole"])
    before = torch.get_rng_state()
    fit(labelled(mixed(10), teacher, ["dipole"]), teacher, solver="adam", descent={"max_epochs": 1})
    assert torch.equal(torch.get_rng_state(), before)


def test_robust_passes_discount_outliers():
    teacher = small_model(["dipole"], (3, 3))
    frames = labelled([molecule(seed) for seed in range(120)], teacher, ["dipole"], noise=1e-3)
    for atoms in frames[::20]:
        atoms.calc.results["dipole"] += 3.0
    runs = (
        train(train=frames, model=teacher.config, direct={"robust_passes": n}, out=None, quiet=True) for n in (0, 3)
    )
    expected = teacher.predict(molecule(200))["dipole"]
    plain, robust = (np.abs(run.model.predict(molecule(200))["dipole"] - expected).max() for run in runs)
    assert robust < 0.2 * plain


def test_an_error_that_a_frame_shares_is_not_fitted():
    teacher, random = small_model([torchace.Property("shift", per_atom=True)], (3, 3)), np.random.default_rng(0)
    frames = labelled([molecule(seed) for seed in range(60)], teacher, ["shift"], noise=1e-3)
    for atoms in frames:
        atoms.arrays["shift"] += random.normal(0, 0.3)
    options = {"train": frames, "targets": ["shift"], "model": teacher.config, "out": None, "quiet": True}
    runs = (train(**options, properties={"shift": {"frame_error": ratio}}) for ratio in (0, 300))
    expected = teacher.predict(molecule(200))["shift"]
    plain, informed = (np.std(run.model.predict(molecule(200))["shift"] - expected) for run in runs)
    assert informed < 0.2 * plain
