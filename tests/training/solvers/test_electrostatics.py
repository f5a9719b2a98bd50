"""Training models with electrostatics, on labels from independent models of point charges and of equilibration."""

import warnings

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import molecule as known_molecule
from ase.calculators.singlepoint import SinglePointCalculator
from helpers import assert_same, crystal, labelled, model_of, molecule, randomised, rotation
from scipy.special import erf

import torchace
from torchace import ACE, ExtrapolationWarning, ModelConfig
from torchace.coulomb.ewald import COULOMB
from torchace_training import train
from torchace_training.solvers.charges import effort

QUIET = {"out": None, "quiet": True}
EQUILIBRATED = "equilibrated charges, a layer"


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr(effort, "STEP_RANGE", (10, 40))
    monkeypatch.setattr(effort, "STAND_IN_SIZE", 100)


def with_point_charges(atoms, q):
    vectors = atoms.positions[:, None] - atoms.positions
    inverse = 1 / (np.linalg.norm(vectors, axis=2) + np.diag(np.inf * np.ones(len(q))))
    forces = COULOMB * np.einsum("i,j,ij,ija->ia", q, q, inverse**3, vectors)
    results = {"energy": COULOMB * q @ inverse @ q / 2, "forces": forces, "dipole": q @ atoms.positions}
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def ion_pair(distance, seed):
    """Hydronium and hydroxide, so that no constant charges of the elements would do."""
    cation, anion = (
        Atoms("OH3", [[0, 0, 0], [0.94, 0, 0.3], [-0.47, 0.81, 0.3], [-0.47, -0.81, 0.3]]),
        known_molecule("OH"),
    )
    cation.positions = cation.positions @ rotation(seed)
    anion.positions = anion.positions @ rotation(seed + 100) + [distance, 0, 0]
    return with_point_charges(cation + anion, np.array([-0.5, 0.5, 0.5, 0.5, -1.3, 0.3]))


@pytest.fixture(scope="module")
def pairs():
    return [ion_pair(distance, seed) for seed, distance in enumerate(np.linspace(5, 9, 12))]


SMALL = {"cutoff": 3.0, "max_degree": [3]}


@pytest.mark.slow
def test_learned_charges_find_the_ions_and_their_dipole_from_energies_and_forces(pairs, tmp_path):
    options = SMALL | {"electrostatics": "learned", "charge_degree": [2], "charge_width": 0.1}
    model = train(train=pairs, targets=["energy", "forces"], model=options, out=tmp_path, quiet=True).model
    far = ion_pair(20, 50)
    found = torchace.load(tmp_path).predict(far)
    assert found["charges"][:4].sum() == pytest.approx(1, abs=0.01)
    assert found["energy"] == pytest.approx(far.get_potential_energy(), abs=0.01)
    assert_same(found["forces"], far.get_forces(), tolerance=0.05)
    assert_same(found["dipole"], far.get_dipole_moment(), tolerance=0.01)
    assert model.uncertainty(far)["forces_uncertainty"].all()

    with torch.no_grad():  # as wild as far from the data
        for name in model.electrostatics.sites:
            model.heads[name].contraction.expansions[0].weight.add_(1e4)
    assert np.abs(model.predict(far)["charges"]).max() < 4

    stronger = [with_point_charges(atoms.copy(), np.array([-0.2, 0.4, 0.4, 0.4, -1.2, 0.2])) for atoms in pairs]
    tuned = train(train=stronger, initial=tmp_path, targets=["energy", "forces"], **QUIET).model
    assert tuned.predict(far)["charges"][[1, 5]] == pytest.approx([0.4, 0.2], abs=0.02)


def test_training_without_electrostatics_says_that_the_data_call_for_it(pairs, capsys):
    train(train=pairs, targets=["energy", "forces"], model=SMALL, out=None)
    assert "try --model.electrostatics learned" in " ".join(capsys.readouterr().out.split())


def waters(seed):
    first, second = known_molecule("H2O"), known_molecule("H2O")
    first.positions = first.positions @ rotation(seed)
    second.positions = second.positions @ rotation(seed + 100) + [4 + seed % 3, 0, 0]
    q = np.array([-0.82, 0.41, 0.41] * 2)
    atoms = with_point_charges(first + second, q)
    atoms.calc.results["charges"] = q
    atoms.arrays["born_effective_charges"] = np.outer(q, np.eye(3))
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("targets", "options"),
    [
        (["forces"], {"model": SMALL}),
        (["forces"], {"model": SMALL, "solver": "lbfgs"}),
        (["energy", "forces"], {"model": {"cutoff": 3.0, "channels": 4, "layers": 1, "l_max": 1, "layer_order": 1}}),
        (["dipole"], {"model": SMALL}),
        (["charges"], {"model": SMALL}),
        (["born_effective_charges"], {"model": SMALL}),
        (["dipole", "born_effective_charges"], {"model": SMALL}),
    ],
    ids=["forces", "lbfgs", "layers", "dipole", "charges", "born", "dipole and born"],
)
def test_fixed_charges_are_found_from_any_labels(targets, options):
    options = options | {"model": options["model"] | {"electrostatics": "fixed", "charge_width": 0.1}}
    run = train(train=[waters(k) for k in range(12)], targets=targets, descent={"max_epochs": 2}, **options, **QUIET)
    assert_same(run.model.predict(waters(20))["charges"], [-0.82, 0.41, 0.41] * 2, tolerance=0.02)
    if not run.model.layers:
        assert run.metrics["train"][targets[-1]]["rmse"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "targets", [["energy", "forces"], ["charges"], ["born_effective_charges"]], ids=lambda x: x[-1]
)
def test_formal_charges_are_only_the_start_of_learned_ones(targets):
    options = SMALL | {"electrostatics": "learned", "formal_charges": {"O": -2, "H": 1}, "charge_degree": [1]}
    model = train(train=[waters(k) for k in range(8)], targets=targets, model=options, **QUIET).model
    found = model.predict(waters(20))
    assert_same(found["charges"], [-0.82, 0.41, 0.41] * 2, tolerance=0.1)
    assert_same(found["dipole"], waters(20).get_dipole_moment(), tolerance=0.1)


@pytest.mark.slow
def test_a_run_can_be_changed_from_its_config_and_tuned_on_part_of_its_targets(tmp_path):
    frames, options = [waters(k) for k in range(6)], SMALL | {"electrostatics": "learned", "charge_degree": [1]}
    old = train(train=frames, targets=["energy", "forces"], model=options, out=tmp_path, quiet=True).model
    for kind in ("fixed", "none"):
        changes = {"model": {"electrostatics": kind}, "targets": ["forces", "dipole"]}
        assert train(tmp_path / "config.yaml", train=frames, **changes, **QUIET).model.heads["dipole"].has_basis
    for atoms in frames:
        atoms.calc.results["dipole"] *= 0.8
    tuned = train(train=frames, initial=tmp_path, targets=["dipole"], **QUIET).model
    assert_same(tuned.predict(frames[0])["forces"], old.predict(frames[0])["forces"])


@pytest.mark.slow
def test_stress_trains_the_charges():
    config = ModelConfig(("H", "O"), 3.0, max_degree=(1,), electrostatics="fixed", fixed_charges={"H": 0.6, "O": -0.6})
    frames = labelled([crystal(seed) for seed in range(8)], ACE(config, ["energy"]), ["stress"])
    options = {"cutoff": 3.0, "max_degree": [1], "electrostatics": "fixed"}
    model = train(train=frames, targets=["stress"], model=options, **QUIET).model
    assert_same(model.predict(crystal(9))["charges"], [-0.6, 0.6, 0.6, -0.6], tolerance=0.01)


def test_distant_neutral_molecules_stay_neutral_and_an_unplaced_charge_is_named():
    model, other = model_of(EQUILIBRATED), molecule(1, 0)[:4]
    other.translate([12, 0, 0])
    atoms = molecule(0, 0) + other
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        charges = model.predict(atoms)["charges"]
    assert abs(charges[:6].sum()) < 1e-12 < 1e-3 < np.abs(charges).min()
    atoms.info["total_charge"] = 1
    with pytest.warns(ExtrapolationWarning, match="spread evenly over fragments"):
        torchace.ACECalculator(model).get_potential_energy(atoms)


def chain(count, dopant=None, seed=0, noise=0.0):
    atoms = Atoms(f"C{count}", np.outer(range(count), [1.5, 0, 0]))
    atoms.numbers[1::2] = 7
    if dopant is not None:
        atoms.symbols[dopant] = "O"
    atoms.rattle(noise, seed=seed)
    return atoms


def test_a_chains_polarizability_grows_linearly_and_tends_to_that_of_a_crystal_of_chains():
    model = ACE(ModelConfig(("C", "N"), 3.5, max_degree=(1,), electrostatics="equilibrated"), ["energy"])
    alpha = [model.predict(chain(count), "polarizability")["polarizability"][0, 0] for count in (40, 80, 120)]
    assert alpha[2] - alpha[1] == pytest.approx(alpha[1] - alpha[0], rel=0.01)
    endless = chain(4)
    endless.cell, endless.pbc = [6, 20, 20], True
    assert alpha[2] - alpha[1] == pytest.approx(10 * model.predict(endless)["polarizability"][0, 0], rel=0.01)


def equilibrated(atoms):
    """Plain charge equilibration, in which charge crosses any distance, with a width for each element."""
    chi, hardness, width = np.array([{6: (5, 4, 0.9), 7: (6, 5, 0.8), 8: (12, 6, 0.7)}[z] for z in atoms.numbers]).T
    gamma, count = np.sqrt(2 * (width[:, None] ** 2 + width**2)), len(atoms)
    vectors = atoms.positions[:, None] - atoms.positions
    r = np.linalg.norm(vectors, axis=2) + np.eye(count) * 1e-6
    H = COULOMB * erf(r / gamma) / r + np.diag(hardness)
    q = np.linalg.solve(np.block([[H, np.ones((count, 1))], [np.ones(count), 0]]), np.append(-chi, 0))[:-1]
    slope = COULOMB * (2 / np.sqrt(np.pi) / gamma * np.exp(-((r / gamma) ** 2)) - erf(r / gamma) / r) / r**2
    forces = -np.einsum("i,j,ij,ija->ia", q, q, slope, vectors)
    atoms.calc = SinglePointCalculator(atoms, energy=chi @ q + q @ H @ q / 2, forces=forces, charges=q)
    return atoms


@pytest.mark.slow
def test_a_dopant_changes_charges_and_forces_far_away(monkeypatch):
    monkeypatch.setattr(effort, "STEP_RANGE", (60, 60))
    frames = [equilibrated(chain(14, [None, 0, 3, 13, 8][seed % 5], seed, 0.05)) for seed in range(15)]
    options = {"cutoff": 4.0, "max_degree": [3], "electrostatics": "equilibrated", "charge_degree": [3]}
    model = train(train=frames, targets=["energy", "forces", "charges"], model=options, **QUIET).model
    pure, doped = (equilibrated(chain(14, dopant, 99, 0.05)) for dopant in (None, 0))
    for name in ("charges", "forces"):
        expected = (doped.calc.results[name] - pure.calc.results[name])[10:]
        found = (model.predict(doped)[name] - model.predict(pure)[name])[10:]
        assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected), name


def test_exports_refuse_it_by_name(tmp_path):
    model = randomised(ACE(ModelConfig(("H", "O"), 3.0, max_degree=(2,), electrostatics="fixed"), ["energy"]))
    for format in ("yace", "pt2"):
        with pytest.raises(ValueError, match="electrostatics"):
            torchace.export(model, tmp_path / "model", format)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"electrostatics": "ewald"}, "choose none, fixed, learned or equilibrated"),
        ({"charge_width": 1.0}, "no effect without electrostatics"),
        ({"electrostatics": "fixed", "charge_width": 0.0}, "positive length"),
        ({"electrostatics": "fixed", "fixed_charges": {"Fe": 1.0}}, "expected an element of the model"),
        ({"electrostatics": "fixed", "fixed_charges": {"H": 1.0}, "formal_charges": {"H": 1}}, "leave out"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ModelConfig(("H", "O"), 3.0, **options)


def test_labels_that_say_nothing_of_charges_are_refused():
    frames = labelled([molecule(seed) for seed in range(3)], model_of(EQUILIBRATED), ["polarizability"])
    with pytest.raises(ValueError, match="electrostatics needs labels of"):
        train(train=frames, targets=["polarizability"], model=SMALL | {"electrostatics": "learned"}, **QUIET)
