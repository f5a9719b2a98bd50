"""Weights of frames, and labels that are none: those of other structures, and zeros on fixed atoms."""

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, FixedPlane, FixScaled
from helpers import alloy, assert_same, crystal, labelled, molecule, rotation, small_model

from torchace import ACECalculator, Property
from torchace.io.frames import read_frames
from torchace.properties import BUILT_IN, BY_POSITIONS
from torchace_training import TargetConfig, evaluate, predict, train
from torchace_training.cli import main
from torchace_training.data.dataset import Dataset
from torchace_training.data.targets import Target

GAP = Property("gap", intensive=True)
SOLVERS = {
    "direct": {"model": {"max_degree": [2]}},
    "lbfgs": {"model": {"max_degree": [2]}, "solver": "lbfgs", "descent": {"max_epochs": 2}},
    "adam": {"model": {"max_degree": [2]}, "solver": "adam", "descent": {"max_epochs": 30, "learning_rate": 0.05}},
    "soap": {
        "model": {"channels": 2, "layers": 1, "layer_order": 1, "l_max": 1, "layer_radial": 2},
        "descent": {"max_epochs": 30, "batch_size": 2},
    },
}


def dataset(frames, *names, **options):
    targets = [Target((BUILT_IN | BY_POSITIONS).get(name, GAP), name, TargetConfig()) for name in names]
    return Dataset.from_frames(read_frames(frames), targets, **options)


def contradicting(key, weight):
    """One structure with two opposite labels of its forces. The first has a weight."""
    frames = labelled([molecule(charge=0)] * 2, small_model(["energy"], (2,)), ["forces"])
    frames[1].calc.results["forces"] *= -1
    frames[0].info[key] = weight
    return frames


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_follows_the_heavier_of_two_labels(solver):
    for key, weight, sign in (("config_weight", 9, 1), ("config_forces_weight", 1 / 9, -1)):
        frames = contradicting(key, weight)
        model = train(train=frames, valid=frames, **SOLVERS[solver], out=None, quiet=True).model
        label, found = frames[0].get_forces(), model.predict(frames[0])["forces"]
        share = np.vdot(found, label) / np.vdot(label, label)
        assert 0.3 < sign * share < 1.1 if solver != "lbfgs" else share == pytest.approx(0.8 * sign, abs=0.01)


@pytest.mark.slow
def test_a_frame_of_weight_three_counts_as_three_frames():
    frames = labelled([molecule(seed, charge=0) for seed in range(12)], small_model(), ["energy", "forces"], 0.1)
    options = {
        "model": {"max_degree": [2]},
        "solver": "lbfgs",
        "descent": {"max_epochs": 3},
        "out": None,
        "quiet": True,
    }
    repeated = [*frames, *frames[:4], *frames[:4]]
    expected = train(train=repeated, valid=repeated, **options).model.predict(molecule(99, charge=0))["forces"]
    plain = train(train=frames, valid=frames, **options).model.predict(molecule(99, charge=0))["forces"]
    for k, atoms in enumerate(frames):
        atoms.info["config_type"] = "first" if k < 4 else "rest"
    weighted = train(train=frames, valid=frames, config_type_weights={"first": 3}, **options).model
    error = np.abs(weighted.predict(molecule(99, charge=0))["forces"] - expected).max()
    assert error < 0.05 * np.abs(plain - expected).max()


def test_a_weight_that_all_frames_share_is_that_of_the_target():
    frames = labelled([molecule(seed, charge=0) for seed in range(12)], small_model(), ["energy", "forces"], 0.1)
    options = {"train": frames, "model": {"max_degree": [3]}, "out": None, "quiet": True}
    expected = train(**options, properties={"energy": {"weight": 0.1}}, targets=["energy", "forces"]).model
    for atoms in frames:
        atoms.info["config_energy_weight"] = 0.01
    assert_same(train(**options).model.predict(frames[0])["forces"], expected.predict(frames[0])["forces"], "", 1e-7)


@pytest.mark.parametrize(
    ("info", "expected"),
    [
        ({"Weight": 2}, {"energy": 2, "forces": 2, "stress": 2}),
        ({"weight": 18.0, "config_weight": 3, "config_force_weight": 2}, {"energy": 3, "forces": 6, "stress": 3}),
        ({"config_stress_weight": 4, "config_virials_weight": 0}, {"energy": 1, "forces": 1, "stress": 4}),
        ({"config_virials_weight": 5, "Config_type": "bulk"}, {"energy": 7, "forces": 7, "stress": 35}),
    ],
)
def test_the_keys_of_mace_and_nep(info, expected):
    (atoms,) = labelled([crystal()], small_model(), list(expected))
    atoms.info |= info
    assert dataset(atoms, *expected, type_weights={"bulk": 7})[0].weights == expected


def test_a_target_named_weight_is_no_weight():
    frames = [molecule(seed) for seed in range(4)]
    for k, atoms in enumerate(frames):
        atoms.info["weight"] = k - 1.0
    run = train(train=frames, targets=["weight"], model={"max_degree": [2]}, out=None, quiet=True)
    assert run.metrics["train"]["weight"]["count"] == 4


@pytest.mark.parametrize(
    ("info", "options", "message"),
    [
        ({"config_weight": -1}, {}, "frame 0: 'config_weight' is -1.0"),
        ({"config_forces_weight": "heavy"}, {}, "frame 0: 'config_forces_weight' is 'heavy'"),
        ({"weight": 0}, {}, "every training frame has the weight zero"),
        ({"config_type": "bulk"}, {"config_type_weights": {"blk": 2}}, "has blk, but .* is bulk"),
    ],
)
def test_bad_weights_are_named(info, options, message):
    (atoms,) = labelled([molecule()], small_model(), ["forces"])
    atoms.info |= info
    with pytest.raises(ValueError, match=message):
        train(train=[atoms], **options, out=None, quiet=True)


def test_errors_are_shown_by_config_type(tmp_path, capsys):
    teacher = small_model(["dipole"], (2,))
    frames = labelled([molecule(seed) for seed in range(24)], teacher, ["dipole"])
    for k, atoms in enumerate(frames):
        atoms.info["config_type"] = "noisy-md" if k % 4 == 0 else "clean"
        atoms.calc.results["dipole"] += 0.5 * (k % 4 == 0)
    ase.io.write(tmp_path / "a.xyz", frames)
    options = f"--train {tmp_path / 'a.xyz'} --out {tmp_path / 'run'} --config_type_weights.noisy-md 1e-8"
    basis = "--model.max_degree 2 --model.cutoff 3.5 --model.r0 2"
    assert not main(["train", *options.split(), *basis.split()])
    assert "dipole [noisy-md]" in capsys.readouterr().out
    by_type = evaluate(tmp_path / "run", frames)["dipole"]["config_types"]
    assert by_type["noisy-md"]["rmse"] == pytest.approx(0.5, abs=0.01) and by_type["noisy-md"]["count"] == 18
    assert by_type["clean"]["rmse"] < 0.01


def with_stored_forces(constraint, projected):
    atoms = alloy(["Cu"])
    atoms.set_cell(atoms.cell + 0.3, scale_atoms=True)
    atoms.calc = EMT()
    atoms.set_constraint(constraint)
    atoms.calc = SinglePointCalculator(atoms, forces=atoms.get_forces(apply_constraint=projected).round(8))
    return atoms


@pytest.mark.parametrize(
    ("constraint", "missing"),
    [
        (FixAtoms([1]), [True, True, True]),
        (FixCartesian([1], (False, True, False)), [False, True, False]),
        (FixedPlane([1], (1, 1, 0)), [True, True, False]),
        (FixScaled([1], (False, False, True)), [True, True, True]),
    ],
)
def test_only_what_a_constraint_has_wiped_out_is_masked(constraint, missing):
    expected = np.zeros((8, 3), bool)
    assert (np.isnan(dataset(with_stored_forces(constraint, False), "forces").labels("forces")) == expected).all()
    expected[1] = missing
    assert (np.isnan(dataset(with_stored_forces(constraint, True), "forces").labels("forces")) == expected).all()


def test_zero_born_charges_and_force_constants_of_fixed_atoms_are_masked():
    atoms, names = molecule()[:4], ["born_effective_charges", "hessian"]
    born, hessian = small_model().predict(atoms, names).values()
    born[2], hessian[6:9], hessian[:, 6:9] = 0, 0, 0
    atoms.arrays[names[0]], atoms.info[names[1]] = born.reshape(4, 9), hessian
    atoms.set_constraint(FixAtoms([2]))
    labels = dataset(atoms, *names)[0].labels
    assert (np.isnan(labels[names[0]]) == (born == 0).reshape(4, 9)).all()
    assert (np.isnan(labels[names[1]]) == (hessian == 0).reshape(4, -1)).all()


def test_zeros_without_a_constraint_get_a_warning(capsys):
    atoms = with_stored_forces(FixAtoms([1, 2]), True)
    atoms.set_constraint()
    train(train=[atoms], model={"max_degree": [2]}, out=None)
    assert "forces of exactly zero in 1 frames" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda atoms: atoms.rattle(1e-3), "other positions"),
        (lambda atoms: atoms.set_positions(atoms.positions @ rotation()), "other positions"),
        (lambda atoms: atoms.set_cell(atoms.cell * 1.01), "another cell"),
        (lambda atoms: atoms.set_pbc([True, True, False]), "another cell"),
        (lambda atoms: atoms.set_chemical_symbols("HOHO"), "other atoms"),
    ],
)
def test_results_for_another_structure_are_refused(change, message):
    (atoms,) = labelled([crystal()], small_model(), ["energy", "forces"])
    change(atoms)
    with pytest.raises(ValueError, match=f"frame 0: its calculator's 'energy' belongs to {message}"):
        evaluate(small_model(), atoms)
    assert "reference_energy" not in predict(small_model(), atoms)[0].info
    atoms.info["energy"] = 1.5
    assert dataset(atoms, "energy").labels("energy") == 1.5


def test_frames_that_share_a_calculator_and_differ_in_their_moments_are_refused():
    frames, calculator = [alloy(["Cu"]), alloy(["Cu"])], EMT()
    for k, atoms in enumerate(frames):
        atoms.set_initial_magnetic_moments(np.full(8, k + 1.0))
        atoms.calc = calculator
        atoms.get_forces()
    with pytest.raises(ValueError, match=r"frame 0: .* belongs to other initial_magmoms"):
        dataset(frames, "forces")


def test_the_dipole_of_an_ion_is_refused_after_a_move_or_with_another_charge():
    moved, charged = molecule(), molecule()
    del moved.info["total_charge"]
    moved.calc, charged.calc = ACECalculator(small_model(), total_charge=1), ACECalculator(small_model())
    moved.get_dipole_moment(), charged.get_dipole_moment()
    moved.translate([5, 0, 0])
    charged.info["total_charge"] = 2
    for atoms, message in ((moved, "other positions"), (charged, "another total charge")):
        with pytest.raises(ValueError, match=f"belongs to {message}"):
            dataset([atoms], "dipole")


def test_results_survive_wrapping_moving_and_another_box():
    solid, boxed = crystal(), molecule(charge=0)
    boxed.set_cell([20, 20, 20])
    boxed.pbc = True
    frames = labelled([solid, boxed], small_model(), ["energy", "forces", "dipole"])
    frames[0].translate([1.3, -4.0, 2.2])
    frames[0].wrap()
    frames[0].set_initial_magnetic_moments([1, 0, 0, 1])
    frames[1].center(vacuum=6)
    assert all(errors["rmse"] < 1e-9 * errors["spread"] for errors in evaluate(small_model(), frames).values())


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 1, 3)], ids=["ours", "phonopy's"])
def test_both_layouts_of_a_hessian_are_told_apart(count, flat, axes):
    atoms = molecule()[:count]
    hessian = small_model().predict(atoms, "hessian")["hessian"]
    stored = hessian.reshape(count, 3, count, 3).transpose(axes)
    atoms.info["hessian"] = stored.ravel() if flat else stored
    assert_same(dataset(atoms, "hessian").labels("hessian").reshape(hessian.shape), hessian)


def test_labels_whose_axes_cannot_be_told_are_refused():
    atoms = molecule()[:3]
    atoms.info["hessian"] = np.random.default_rng(0).normal(size=(3, 3, 3, 3))
    with pytest.raises(ValueError, match=r"give it as a \(3N, 3N\) matrix"):
        dataset(atoms, "hessian")
    atoms = molecule()
    atoms.info["forces"] = np.ones((3, 6))
    with pytest.raises(ValueError, match=r"in the shape \(3, 6\); expected 3 for each of 6 atoms"):
        dataset(atoms, "forces")
