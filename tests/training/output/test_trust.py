"""Errors by element, and the warnings that a fit cannot be trusted. Sound data must give none."""

import json
import warnings

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from helpers import alloy, labelled, molecule, rotation, small_model

from torchace import Property
from torchace.io.frames import read_frames
from torchace.properties import BUILT_IN
from torchace.runtime.domain import MOLECULAR
from torchace.runtime.pressure import DETERMINED, pressure_warning
from torchace_training import TargetConfig, evaluate, train
from torchace_training.data.additivity import additivity_notes
from torchace_training.data.dataset import Dataset
from torchace_training.data.targets import Target
from torchace_training.objective.errors import Comparison, compare
from torchace_training.output.trust import failure_note, unlearned_note
from torchace_training.planning.training_domain import training_domain

SHIFT = Property("shift", per_atom=True)
BASIS = {"cutoff": 3.5, "r0": 2.0, "max_degree": [2]}


def fit(frames, **options):
    """Return the run, and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = train(train=frames, **{"model": BASIS, "out": None, "quiet": True} | options)
    return run, [str(warning.message) for warning in caught if warning.category is UserWarning]


def dataset(frames, *properties):
    return Dataset.from_frames(read_frames(frames), [Target(p, p.name, TargetConfig()) for p in properties])


def shifts(random_oxygen):
    """The two elements lie far apart, as their shieldings would."""
    teacher, random = small_model([SHIFT], (2,)), np.random.default_rng(0)
    frames = labelled([molecule(seed) for seed in range(30)], teacher, ["shift"])
    size = np.std([atoms.arrays["shift"][0] for atoms in frames])
    for atoms in frames:
        if random_oxygen:
            atoms.arrays["shift"][atoms.numbers == 8] = random.normal(0, size, 2)
        atoms.arrays["shift"][atoms.numbers == 8] += 100 * size
    return frames


@pytest.mark.slow
def test_an_element_that_has_learned_nothing_shows_everywhere(tmp_path, capsys):
    frames = shifts(random_oxygen=True)
    run, _ = fit(frames, targets=["shift"], out=tmp_path, quiet=False)
    shown, errors = capsys.readouterr().out, json.loads((tmp_path / "metrics.json").read_text())["train"]["shift"]
    labels = np.array([atoms.arrays["shift"] for atoms in frames])[:, [0, 3]]
    found = np.array([run.model.predict(atoms)["shift"] for atoms in frames])[:, [0, 3]]
    assert errors["elements"]["O"]["rmse"] == pytest.approx(np.sqrt(np.mean((found - labels) ** 2)))
    assert errors["elements"]["O"]["spread"] == pytest.approx(labels.std())
    assert errors["rmse"] < 0.05 * errors["spread"]
    for text in (shown, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "shift of H" in text and "shift of O" in text and "nothing of shift for O," in text
    with pytest.warns(UserWarning, match="nothing of shift for O,"):
        evaluate(run.model, frames)


def test_a_sound_fit_is_silent_until_its_types_are_swapped():
    frames = shifts(random_oxygen=False)
    run, found = fit(frames, targets=["shift"], test=frames[:1])
    assert not found
    for atoms in frames:
        atoms.numbers = 9 - atoms.numbers
    with pytest.warns(UserWarning, match="wrong atom types"):
        evaluate(run.model, frames)


@pytest.mark.parametrize("solver", ["direct", "lbfgs"])
def test_an_axial_vector_that_is_taken_for_a_polar_one(solver):
    """Each frame comes with its inverse, which has the same label."""
    frames = [molecule(seed // 2) for seed in range(40)]
    for index, atoms in enumerate(frames):
        atoms.positions = atoms.positions @ rotation(index // 2).T * (-1) ** index
        atoms.info["twist"] = np.cross(*(atoms.positions[1:3] - atoms.positions[0]))
    _, (message,) = fit(frames, targets=["twist"], solver=solver, descent={"max_epochs": 1})
    assert "nothing of twist" in message and "--properties.twist.axial true" in message and "units" in message


def test_labels_with_nothing_to_learn_and_few_labels_give_no_alarm():
    model = small_model(["energy"], (2,))

    def note(rmse, spread, count, trained=None):
        errors = {"rmse": rmse, "mae": rmse, "spread": spread, "count": count}
        return unlearned_note(model, "energy", errors, trained=trained and {"spread": trained})

    assert note(0.9, 1, 50) and note(0.9, 0, 1, trained=1)
    assert not any([note(0.3, 1, 50), note(1e-9, 1e-9, 50), note(0.1, 0.05, 2, trained=1), note(0.1, 0.05, 2)])


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_part_of_one_element_that_has_learned_nothing(noise):
    """The noise is in the isotropic part of oxygen, and is slight beside its anisotropy."""
    shielding, random = Property("sigma", "ij=ji", per_atom=True), np.random.default_rng(0)
    teacher = small_model([shielding], (4,))
    with torch.no_grad():
        for weight in teacher.heads["sigma"].contraction.expansions[0].parameters():
            weight.zero_()
    frames = [molecule(seed) for seed in range(12)]
    for seed, atoms in enumerate(frames):
        atoms.positions = atoms.positions @ rotation(seed).T
        sigma = teacher.predict(atoms)["sigma"]
        sigma[atoms.numbers == 8] += noise * sigma[0].std() * random.normal(size=(2, 1, 1)) * np.eye(3)
        atoms.arrays["sigma"] = sigma.reshape(-1, 9)
    comparison = compare(teacher, dataset(frames, shielding))["sigma"]
    assert unlearned_note(teacher, "sigma", comparison.metrics()) is None
    note = failure_note(teacher, comparison)
    assert "nothing of the isotropic part of sigma for O," in note if noise else note is None


@pytest.mark.parametrize(("count", "learned", "warns"), [(30, 0.0, True), (30, 0.9, False), (6, 0.0, False)])
def test_energies_that_are_only_told_apart_by_their_composition(count, learned, warns):
    frames = read_frames([Atoms(["CH4", "NH3", "H2O"][k % 3]) for k in range(count)])
    constants = np.array([[-(frame.atoms.numbers**2.4).mean() * 13.6] for frame in frames])
    rest = np.random.default_rng(0).normal(0, 0.1, constants.shape)
    comparison = Comparison(BUILT_IN["energy"], constants + rest, constants + learned * rest, frames)
    note = failure_note(small_model(["energy"], (2,)), comparison)
    assert "energy beyond one constant for each element" in note if warns else note is None


def test_a_new_target_is_described_with_what_was_assumed():
    atoms = molecule()
    atoms.info |= {"push": np.ones(3), "dipole": np.ones(3)}
    summed, averaged = Property("push", "i"), Property("push", "i", axial=True, intensive=True)
    texts = [(data := dataset([atoms], p)).describe(data.targets[0]) for p in (summed, averaged, BUILT_IN["dipole"])]
    for words in ("polar", "summed", "--properties.push.intensive true", "--properties.push.axial true"):
        assert words in texts[0] and words not in texts[1] + texts[2]
    assert "axial vector per structure, averaged" in texts[1]


@pytest.mark.parametrize(
    ("target", "label", "expected"),
    [
        (Property("x"), lambda n, noise: 2 + 0.3 * noise[0, 0], "x.intensive true"),
        (Property("x", "i"), lambda n, noise: [0, 0, 1] + 0.05 * noise[0], "x.intensive true"),
        (Property("x", "ij"), lambda n, noise: np.eye(3) + 3 * (noise - noise.T), "x.intensive true"),
        (Property("x", intensive=True), lambda n, noise: n * (2 + 0.1 * noise[0, 0]), "x.intensive false"),
        (BUILT_IN["energy"], lambda n, noise: -4 + 0.1 * noise[0, 0], "such as per atom"),
        (BUILT_IN["energy"], lambda n, noise: n * (-4 + 0.1 * noise[0, 0]), None),
        (BUILT_IN["dipole"], lambda n, noise: [0, 0, 1] + 0.05 * noise[0], None),
        (Property("x"), lambda n, noise: noise[0, 0], None),
        (Property("x"), lambda n, noise: 0.0, None),
        (Property("x", intensive=True), lambda n, noise: n * noise[0, 0], None),
        (Property("x", intensive=True), lambda n, noise: 2.0, None),
    ],
)
def test_labels_that_grow_otherwise_than_the_model(target, label, expected):
    random, frames = np.random.default_rng(0), [bulk("Cu") * (1 + k % 3, 1, 1) for k in range(30)]
    for atoms in frames:
        atoms.info[target.name] = np.array(label(len(atoms), random.normal(size=(3, 3))))
    notes = additivity_notes(dataset(frames, target))
    assert [expected in note for note in notes] == [True] if expected else not notes


def test_a_quiet_training_warns_of_a_mean_that_is_summed():
    frames = [alloy(["Cu"], 3.6, 0.05, seed) * (1, 1 + seed % 2, 1) for seed in range(8)]
    for atoms in frames:
        atoms.info["gap"] = 1.0
    assert "--properties.gap.intensive true" in fit(frames, targets=["gap"])[1][0]


def cells(lengths, **labels):
    frames = [bulk("H", "sc", a=a) * 2 for a in lengths]
    for atoms in frames:
        atoms.info |= labels
        atoms.arrays["forces"] = np.zeros((8, 3))
    return frames


def trained_on(frames, *names, model=None):
    """Return a model that has recorded these frames as its training, without a fit."""
    fresh, model = model is None, model or small_model(["energy", "dipole"], (1,))
    model.metadata |= training_domain(model, dataset(frames, *map(BUILT_IN.get, names)), fresh)
    model.metadata.setdefault("labels", {}).update(dict.fromkeys(names))
    return model


def test_which_labels_determine_the_pressure():
    one, several = cells([2.0, 2.001], energy=1.0, stress=np.eye(3)), cells([2.0, 2.05], energy=1.0)
    other = one[0].copy()
    other.symbols[:], other.cell = "O", 1.2 * other.cell
    boxes = [Atoms("H2", [[0, 0, 0], [1, 0, 0]], cell=[a] * 3, pbc=True, info={"energy": 1.0}) for a in (10, 12)]
    for frames, name in (
        (one, "energy"),
        (several, "forces"),
        ([*one, one[0][1:], other], "energy"),
        (boxes, "energy"),
    ):
        assert "no label has determined the pressure" in pressure_warning(trained_on(frames, name))
    assert not pressure_warning(trained_on(one, "stress")) and not pressure_warning(trained_on(several, "energy"))
    assert not pressure_warning(trained_on(one, "energy", model=trained_on(several, "energy")))
    assert not pressure_warning(trained_on(several, "energy", model=trained_on(one, "energy")))


def test_the_pressure_of_models_without_a_record():
    frames, converted = cells([2.0], energy=1.0), small_model(["energy"], (1,))
    assert not pressure_warning(converted)
    converted.metadata["converted from"] = "Cu.yace"
    assert not pressure_warning(trained_on(frames, "energy", model=converted))
    older = trained_on(frames, "energy")
    del older.metadata[DETERMINED]
    assert "does not record" in pressure_warning(older)


def test_a_dipole_is_molecular_only_if_what_determines_it_saw_no_crystal():
    gas = Atoms("H2", [[0, 0, 0], [1, 0, 0]], info={"energy": 1.0, "dipole": np.zeros(3)})
    frames = [gas, *cells([2.0], energy=1.0)]
    assert trained_on(frames, "energy").metadata[MOLECULAR] == []
    assert trained_on([gas], "energy").metadata[MOLECULAR] == ["dipole"]
    assert trained_on(frames, "energy", "dipole").metadata[MOLECULAR] == ["dipole"]
