"""Errors on new frames: the estimate of the direct solver, the validation split, and repeated frames."""

import numpy as np
import pytest
from ase import Atoms
from helpers import assert_same, crystal, dressed, labelled, model_of, molecule, rotation, small_model, transformed

from torchace import Property
from torchace.inputs import BUILT_IN_INPUTS
from torchace.io.frames import read_frames
from torchace_training import train
from torchace_training.data.duplicates import earlier_copies
from torchace_training.objective.errors import CROSS_VALIDATION
from torchace_training.solvers.direct import evidence, left_out, solver
from torchace_training.solvers.direct.posterior import posterior

pytestmark = pytest.mark.usefixtures("without_reports")

SHIFT = Property("shift", "ij=ji", per_atom=True)


@pytest.fixture
def fixed_prior(monkeypatch):
    """The same widths and noise levels for any data, and no constants from outside the solve."""

    def choose(data, prior, steps):
        widths, noise = np.full(len(prior.features), 0.7), np.full(len(data), 0.05)
        return evidence.Choice(widths, noise, posterior(data, widths, noise))

    monkeypatch.setattr(solver, "maximise_evidence", choose)
    monkeypatch.setattr("torchace_training.fit.stages.solve.fit_constants", lambda *_: None)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 6], ids=["few weights", "many weights"])
@pytest.mark.parametrize(
    ("names", "properties"),
    [
        (["energy", "forces", "stress"], {}),
        (["dipole", "born_effective_charges", "polarizability"], {}),
        (["shift"], {"shift": {"frame_error": 2}}),
        (["magnetic_forces"], {"magnetic_forces": {"transverse_weight": 0.5}}),
        (["hessian"], {}),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_the_estimate_is_that_of_fitting_without_each_frame(names, properties, degree, fixed_prior):
    spins = names == ["magnetic_forces"]
    teacher = model_of("noncollinear") if spins else small_model(["energy", "dipole", "polarizability", SHIFT])
    structures = [crystal(0), crystal(1)[:3], molecule(2, charge=0)[:4], crystal(3)]
    frames = labelled([dressed(teacher, atoms, k) for k, atoms in enumerate(structures)], teacher, names, 0.1)
    frames[0].info["config_weight"], frames[3].info["config_weight"] = 1.5, 0.5
    model = {"max_degree": [degree] * 2, "cutoff": 3.5, "core": "none", "latent_charges": True}
    options = {"targets": names, "properties": properties, "out": None, "quiet": True}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchace_training.data.dataset.Dataset.mean_weight", lambda *_: 1.0)
        run = train(train=frames, model=model, **options)
        refits = [
            train(train=frames[:k] + frames[k + 1 :], test=[frames[k]], model=run.config.model, **options).metrics[
                "test"
            ]
            for k in range(len(frames))
        ]
    for name in names:
        found = [metrics[name] for metrics in refits if name in metrics]
        expected = np.average([errors["mae"] for errors in found], weights=[errors["count"] for errors in found])
        assert_same(run.metrics[CROSS_VALIDATION][name]["mae"], expected, name, tolerance=1e-6)


@pytest.mark.slow
def test_with_only_training_data_the_estimate_is_printed_and_near_the_test_error(example, capsys):
    options = {"targets": ["dipole"], "basis": {"size": 500}, "out": None}
    estimate = train(train=example / "train.xyz", **options).metrics
    assert "cross-validation   dipole" in capsys.readouterr().out
    test = train(train=example / "train.xyz", test=example / "test.xyz", **options).metrics["test"]["dipole"]["mae"]
    assert estimate["train"]["dipole"]["mae"] < test / 1.5 < estimate[CROSS_VALIDATION]["dipole"]["mae"] < test * 1.5


@pytest.mark.slow
def test_the_rows_that_are_kept_are_bounded(monkeypatch, capsys):
    frames = labelled([molecule(seed) for seed in range(40)], small_model(), ["forces"], 0.1)
    options = {"train": frames, "model": {"max_degree": [3]}, "direct": {"robust_passes": 1}, "out": None}
    whole = train(**options).metrics[CROSS_VALIDATION]["forces"]
    monkeypatch.setattr(left_out, "KEPT_BYTES", 30_000)
    sample = train(**options).metrics[CROSS_VALIDATION]["forces"]
    assert sample["count"] < whole["count"] / 2
    assert sample["mae"] == pytest.approx(whole["mae"], rel=0.3)


def test_one_frame_gives_no_estimate_and_says_so(capsys):
    run = train(train=labelled([molecule()], small_model(), ["forces"]), model={"max_degree": [3]}, out=None)
    assert CROSS_VALIDATION not in run.metrics and "too few frames" in capsys.readouterr().out


def test_the_split_keeps_what_only_one_frame_teaches():
    frames = labelled([molecule(seed) for seed in range(4)], small_model(), ["energy", "dipole"])
    for atoms in frames[1:]:
        del atoms.calc.results["dipole"]
    frames[1].symbols[0], frames[1].calc.atoms = "S", None
    frames += [Atoms("H", info={"energy": -1.0}), Atoms("S", info={"energy": -2.0}, cell=[9, 9, 9], pbc=True)]
    options = {"model": {"max_degree": [2]}, "solver": "adam", "out": None, "quiet": True}
    run = train(train=frames, descent={"max_epochs": 1, "valid_fraction": 0.9}, **options)
    assert run.metrics["valid"]["energy"]["count"] == 2 and "dipole" not in run.metrics["valid"]
    assert run.model.reference_energies == {"H": -1.0, "S": -2.0}
    with pytest.raises(ValueError, match="no frames can be held out"):
        train(train=[*frames[:2], *frames[4:]], **options)


def test_a_copy_is_found_however_it_was_stored():
    frames = [crystal(0), crystal(1), molecule(0), molecule(1)]
    copies = [transformed(atoms[::-1], rotation()) for atoms in (crystal(1), molecule(0))]
    for atoms in copies:
        atoms.translate([4.0, -3.0, 9.0])
        atoms.wrap()
        atoms.positions = atoms.positions.round(6)
    displaced, larger = crystal(0), crystal(0)
    displaced.positions[0, 0] += 0.005
    larger.set_cell(larger.cell * 1.001, scale_atoms=True)
    others = [displaced, larger, molecule(0, charge=0)]
    assert earlier_copies(read_frames([*frames, *copies, *others]), []) == {4: 1, 5: 2}


def test_other_moments_make_another_frame():
    frames = [dressed(model_of("noncollinear"), crystal(), seed) for seed in (0, 1, 0)]
    assert earlier_copies(read_frames(frames), [BUILT_IN_INPUTS["magmoms"]]) == {2: 0}


def test_training_names_the_repeated_frames(capsys):
    frames = labelled([molecule(seed) for seed in range(8)], small_model(), ["dipole"])
    train(train=frames[:6], test=frames[6:], model={"max_degree": [2]}, out=None)
    # Six frames teach too little, which is a warning of its own.
    assert "warning" not in capsys.readouterr().out.replace("warning, dipole: the model has learned little", "")
    train(train=frames[:6] + frames[:2], test=frames[5:], model={"max_degree": [2]}, out=None)
    shown = capsys.readouterr().out
    assert "1 of the 3 test frames are also in the training set" in shown and "frame 0 is frame 5" in shown
    assert "2 of the 8 training frames repeat others" in shown
