"""Derivatives of any property by the positions, and dipoles modulo the cell."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase import units
from helpers import (
    TENSORS,
    assert_same,
    crystal,
    derivative,
    dressed,
    labelled,
    model_of,
    molecule,
    randomised,
    slab,
    small_model,
)

import torchace
from torchace import ACE, ACECalculator, ModelConfig, Property, position_derivative
from torchace.properties import BUILT_IN
from torchace_training import evaluate, predict, train

BORN = "born_effective_charges"
CONFIG = ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(4, 4))
FORMAL = replace(CONFIG, formal_charges={"H": 1, "O": -1})


def fit(frames, targets, model=CONFIG, **options):
    return train(train=frames, targets=targets, model=model, out=None, quiet=True, **options)


def teacher_of(config, properties, size=1.0):
    model = randomised(ACE(config, properties))
    for weight in model.parameters():
        weight.data *= size
    return model


@pytest.mark.parametrize("kind", ["noncollinear", "two layers, spins, charges"])
@pytest.mark.parametrize("make", [molecule, crystal, slab])
def test_responses_are_derivatives_and_obey_the_acoustic_sum_rule(kind, make):
    model = model_of(kind)
    atoms, direction = dressed(model, make()), np.random.default_rng(0).normal(size=(len(make()), 3))

    def slope(name):
        def moved(step):
            other = atoms.copy()
            other.positions += step * direction
            return model.predict(other, name)[name]

        return derivative(moved, 1e-5)

    Z, raman, hessian = model.predict(atoms, [BORN, "raman_tensors", "hessian"]).values()
    assert_same(np.einsum("kab,kb->a", Z, direction), slope("dipole"), tolerance=1e-7)
    assert_same(np.einsum("kabc,kc->ab", raman, direction), slope("polarizability"), tolerance=1e-7)
    assert_same(hessian @ direction.ravel(), -slope("forces").ravel(), tolerance=1e-7)
    np.testing.assert_allclose(Z.sum(0), atoms.info.get("total_charge", 0) * np.eye(3), atol=1e-10 * np.abs(Z).max())
    assert np.abs(raman.sum(0)).max() < 1e-10 * np.abs(raman).max()


def test_born_charges_alone_give_the_changes_of_the_dipole():
    teacher = teacher_of(CONFIG, ["dipole"])
    frames = labelled([make(seed) for seed in range(10) for make in (molecule, slab)], teacher, [BORN])
    assert BORN in fit(frames, [BORN]).model.heads
    student = fit(frames, [BORN], properties={BORN: {"derivative_of": "dipole"}}).model
    changes = (m.predict(molecule(50))["dipole"] - m.predict(molecule(51))["dipole"] for m in (student, teacher))
    assert_same(*changes, tolerance=1e-5)


def test_with_a_dipole_born_charges_are_its_derivative_unless_the_config_says_otherwise(tmp_path):
    frames = labelled([molecule(seed) for seed in range(12)], teacher_of(CONFIG, ["dipole"]), ["dipole", BORN])
    torchace.save(fit(frames, ["dipole", BORN]).model, tmp_path / "model.pt")
    assert torchace.load(tmp_path / "model.pt").properties[BORN].derivative == ("dipole", "positions")
    assert evaluate(tmp_path / "model.pt", frames)[BORN]["rmse"] < 1e-6
    assert BORN in fit(frames, ["dipole", BORN], properties={BORN: {"derivative_of": "none"}}).model.heads


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "tolerance"), [("direct", 1e-4), ("lbfgs", 0.1)])
def test_hessians_raman_tensors_and_derivatives_of_custom_properties_train(solver, tolerance):
    names = ["hessian", "raman_tensors", "gap", "gap_slope"]
    teacher = teacher_of(CONFIG, ["energy", "polarizability", TENSORS[1], position_derivative(TENSORS[1], "gap_slope")])
    frames = labelled([molecule(seed)[: 4 + seed % 3] for seed in range(9)], teacher, names[1:])
    for atoms in frames:
        atoms.info["hessian"] = teacher.predict(atoms, "hessian")["hessian"]
    options = {
        "properties": {"gap": {"intensive": True}, "gap_slope": {"derivative_of": "gap"}},
        "descent": {"max_epochs": 2},
    }
    run = fit(frames[:8], names, replace(CONFIG, core="none"), valid=frames[7:], solver=solver, **options)
    for name, errors in run.metrics["train"].items():
        assert errors["rmse"] < tolerance * errors["spread"], name
    assert predict(run.model, frames[0])[0].info["hessian"].shape == (12, 12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noncollinear", "two layers, spins, charges"])
@pytest.mark.parametrize("source", [BUILT_IN["charges"], Property("field", "ij=ji", per_atom=True)])
def test_the_derivative_of_a_per_atom_property_is_its_jacobian(kind, source):
    model = randomised(ACE(model_of(kind).config, [source, position_derivative(source, "slope")]))
    small, large = dressed(model, molecule()[:4]), dressed(model, crystal())
    slope = model.predict(large, "slope")["slope"]
    assert_same(slope, model.jacobian(large, source.name, "positions"))
    assert np.abs(slope.sum(-2)).max() < 1e-10 * np.abs(slope).max()
    batched = model(model.graph([small, large]), ["slope"])["slope"].detach().numpy()
    assert_same(batched[:4, ..., :12].ravel(), model.predict(small, "slope")["slope"].ravel())


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "tolerance"), [("direct", 1e-4), ("lbfgs", 0.1), ("soap", 0.5)])
def test_derivatives_of_per_atom_properties_train(solver, tolerance, tmp_path):
    field = Property("field", "ij=ji", per_atom=True)
    slopes = {"flux": BUILT_IN["charges"], "field_slope": field}
    teacher = teacher_of(CONFIG, [field, *(position_derivative(source, name) for name, source in slopes.items())])
    frames = labelled([molecule(seed)[: 3 + seed % 2] for seed in range(8)], teacher, ["field"])
    for atoms in frames:
        atoms.info |= teacher.predict(atoms, slopes)
    ase.io.write(tmp_path / "train.xyz", frames)
    layers = ModelConfig(cutoff=3.5, channels=32, layers=1, l_max=2, layer_order=2)
    run = fit(
        tmp_path / "train.xyz",
        ["field", *slopes],
        layers if solver == "soap" else CONFIG,
        valid=frames[6:],
        solver=solver,
        properties={name: {"derivative_of": source.name} for name, source in slopes.items()},
        descent={"max_epochs": 1},
    )
    for name, errors in run.metrics["train"].items():
        assert errors["rmse"] < tolerance * errors["spread"], name

    torchace.save(run.model, tmp_path / "model.pt")
    predict(tmp_path / "model.pt", frames[1], tmp_path / "out.xyz", uncertainty=solver != "lbfgs")
    assert_same(ase.io.read(tmp_path / "out.xyz").info["flux"], run.model.jacobian(frames[1], "charges", "positions"))


def test_a_derivative_has_no_derivative():
    with pytest.raises(ValueError, match=r"a derivative itself.*built-in hessian"):
        position_derivative(BUILT_IN["forces"], "slope")


def shifted(frames, seed):
    random, frames = np.random.default_rng(seed), labelled_copies(frames)
    for atoms in frames:
        atoms.calc.results["dipole"] = atoms.calc.results["dipole"] + random.integers(-4, 5, 3) * atoms.pbc @ atoms.cell
    return frames


def labelled_copies(frames):
    copies = [atoms.copy() for atoms in frames]
    for copy, atoms in zip(copies, frames, strict=True):
        copy.calc = type(atoms.calc)(copy, **atoms.calc.results)
    return copies


@pytest.mark.slow
@pytest.mark.parametrize(("targets", "size"), [(["dipole"], 0.05), (["dipole", BORN], 3.0)])
def test_labels_on_any_branch_give_the_same_model(targets, size):
    """With Born charges, even a local part that spans several branches is found."""
    teacher = teacher_of(FORMAL, ["dipole"], size)
    frames = labelled([make(seed) for seed in range(40) for make in (crystal, slab)], teacher, targets)
    first, second = (fit(shifted(frames, seed), targets, FORMAL) for seed in (0, 1))
    assert_same(first.model.predict(crystal(99))["dipole"], second.model.predict(crystal(99))["dipole"], tolerance=1e-6)
    assert evaluate(first.model, shifted(frames, 2))["dipole"]["rmse"] < 1e-3


def test_a_fit_that_lacks_formal_charges_says_so(capsys):
    frames = labelled([crystal(seed) for seed in range(60)], teacher_of(CONFIG, ["dipole"], 30.0), ["dipole"])
    for labels, warned in ((frames, False), (shifted(frames, 0), True)):
        train(train=labels, model=CONFIG, out=None)
        assert ("set model.formal_charges" in capsys.readouterr().out) == warned


def test_wrapping_shifts_the_dipole_by_a_quantum_and_predict_unwraps():
    model, atoms = teacher_of(FORMAL, ["dipole"]), crystal()
    wrapped = atoms.copy()
    wrapped.positions[0] += atoms.cell[1]
    calculator = ACECalculator(model)
    assert_same(calculator.get_dipole_moment(wrapped) - calculator.get_dipole_moment(atoms), -atoms.cell[1])
    before, after = predict(model, [atoms, wrapped])
    assert_same(after.get_dipole_moment(), before.get_dipole_moment())
    assert (after.positions == wrapped.positions).all()


def test_formal_charges_leave_a_molecule_its_total_charge():
    model, moved = teacher_of(FORMAL, ["dipole"]), molecule(charge=1)
    moved.translate([1.0, 2.0, 3.0])
    assert_same(model.predict(moved)["dipole"] - model.predict(molecule(charge=1))["dipole"], [1.0, 2.0, 3.0])


def test_two_models_make_one_calculator_with_the_dielectric_properties_of_ase():
    energy, tensors, atoms = small_model(["energy"]), small_model(["dipole", "polarizability"], seed=1), crystal()
    atoms.calc, expected = ACECalculator([energy, tensors]), tensors.predict(atoms)
    assert_same(atoms.get_forces(), energy.predict(atoms)["forces"])
    assert_same(atoms.calc.get_property("polarization", atoms) * atoms.get_volume(), expected["dipole"])
    susceptibility = expected["polarizability"] * units._e * 1e10 / (units._eps0 * atoms.get_volume())
    assert_same(atoms.calc.get_property("dielectric_tensor", atoms), np.eye(3) + susceptibility, tolerance=1e-8)
    with pytest.raises(NotImplementedError, match="polarization needs a periodic cell"):
        atoms.calc.get_property("polarization", molecule())
