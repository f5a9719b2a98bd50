"""Training with no model named: what is compared and chosen, the bounds on crystals, and the report's curves."""

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from helpers import assert_same, crystal, labelled, randomised, small_model

import torchace
from torchace import ACE, ModelConfig
from torchace.io.console import SILENT
from torchace.io.frames import read_frames
from torchace.options.values import configured
from torchace_training import TrainConfig, read_config, train
from torchace_training.fit.budget import Budget
from torchace_training.fit.stages import blend as blending
from torchace_training.planning import basis_search, layer_costs, layer_rules, layer_search, search, search_state
from torchace_training.planning.decision import decide
from torchace_training.planning.open_options import names_a_model, with_choices
from torchace_training.planning.trials import Trial
from torchace_training.solvers.direct import crystals

pytestmark = pytest.mark.slow


def with_emt(atoms):
    atoms.calc = EMT()
    atoms.calc = SinglePointCalculator(atoms, energy=atoms.get_potential_energy(), forces=atoms.get_forces())
    return atoms


@pytest.fixture(scope="module")
def methanol():
    frames = [molecule("CH3OH") for _ in range(60)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.06, seed=seed)
    teacher = randomised(ACE(ModelConfig(("H", "C", "O"), 3.0, max_degree=(3, 3)), ["polarizability"]))
    return [with_emt(atoms) for atoms in labelled(frames, teacher, ["polarizability"])]


@pytest.fixture
def staged(monkeypatch):
    """Trials that give the layers the lower errors for some targets, and steps that take a known time."""

    def stage(layers_win, step_seconds):
        def trial(config, *_):
            factors = {name: 0.1 if name in layers_win else 10 for name in config.targets}
            errors = factors if config.model.channels else dict.fromkeys(factors, 1.0)
            return Trial(config, errors, errors, seconds=1e4, prediction=1e-5)

        monkeypatch.setattr(search_state, "trial", trial)
        monkeypatch.setattr(layer_costs, "step_time", lambda config, *_: step_seconds * config.model.channels)
        monkeypatch.setattr(search, "FEW_LABELS", 100)

    return stage


def test_a_real_search_prints_its_trials_and_its_config_repeats_the_run(methanol, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(search, "FEW_LABELS", 100)
    monkeypatch.setattr(basis_search, "TRIAL_SIZE", 100)
    monkeypatch.setattr(Budget, "left", lambda _: 1.0)  # On any machine, that buys the least of everything.
    monkeypatch.setattr(search, "TRIAL_SHARE", np.inf)
    monkeypatch.setattr(layer_search.LayerProposal, "can_learn", lambda _: True)
    options = {"train": methanol, "targets": ["energy", "forces"], "minutes": 0.1}
    run = train(**options, out=tmp_path)
    printed = capsys.readouterr().out
    assert "complete basis" in printed and "16 channels" in printed and "µs/atom" in printed
    assert "held-out MAE" in (tmp_path / "report.html").read_text(encoding="utf-8")

    config = read_config(tmp_path / "config.yaml")
    assert names_a_model(config) and config.minutes is None
    monkeypatch.setattr(search_state, "trial", lambda *_: pytest.fail("it searched again"))
    repeated = train(config, train=methanol, out=None, quiet=True)
    resumed = train(**options, out=tmp_path, resume=True, quiet=True)
    for other in (repeated, resumed):
        assert_same(other.model.predict(methanol[0])["forces"], run.model.predict(methanol[0])["forces"])


def test_each_property_gets_the_kind_that_suits_it(methanol, staged, monkeypatch, tmp_path):
    staged({"energy", "forces"}, 1e-5)
    monkeypatch.setattr(layer_rules, "SIZES_FOR_ENERGIES", ((4, 1, 2, 1),))
    monkeypatch.setattr(basis_search, "TRIAL_SIZE", 300)
    names = ["energy", "forces", "polarizability"]
    run = train(train=methanol, targets=names, descent={"max_epochs": 2}, out=tmp_path, quiet=True)
    assert run.config.model.linear_properties == ("polarizability",) and run.config.descent.max_epochs == 2
    assert run.config.properties["energy"].weight < 1

    model = torchace.load(tmp_path)
    before = model.predict(methanol[0])
    assert {"energy", "polarizability"} <= set(model.uncertain())
    assert_same(before["polarizability"], model(model.graph(methanol[0]))["polarizability"][0].detach())
    assert model.uncertainty(methanol[0])["polarizability_uncertainty"].any()
    with torch.no_grad():
        model.layers.embedding.mul_(2)
    after = model.predict(methanol[0])
    assert_same(after["polarizability"], before["polarizability"])
    assert abs(after["energy"] - before["energy"]) > 1e-6
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'alt="dimers"' in page and 'alt="learning curve"' in page


def test_similar_errors_get_a_blend_with_the_share_that_fits(methanol, staged, monkeypatch):
    staged({"energy", "forces"}, 1e-5)
    monkeypatch.setattr(search, "SIMILAR", 0.05)
    assert searched(methanol).descent.blend

    blend, expected = blending.blend, []

    def with_labels_of_a_known_mixture(model, linear, heads, valid, configs):
        for atoms, example in zip(methanol[50:], valid.examples, strict=True):
            for name in example.labels:
                example.labels[name][:] = 0.3 * linear.predict(atoms)[name] + 0.7 * model.predict(atoms)[name]
            expected.append(example.labels["forces"])
        return blend(model, linear, heads, valid, configs)

    monkeypatch.setattr(blending, "blend", with_labels_of_a_known_mixture)
    model = {"max_degree": [4], "channels": 4, "layers": 1, "l_max": 1, "reference_energies": {"H": 3.21}}
    options = {"targets": ["energy", "forces"], "descent": {"max_epochs": 2, "blend": True}, "out": None}
    model = train(train=methanol[:50], valid=methanol[50:], model=model, **options, quiet=True).model
    assert_same(model.predict(methanol[50])["forces"], expected[0])
    assert model.predict(Atoms("H"))["energy"] == pytest.approx(3.21, abs=1e-9)
    assert model.uncertainty(methanol[0])["forces_uncertainty"].all()


def searched(frames, **options):
    config = configured(TrainConfig(), {"targets": ["energy", "forces"], **options})
    found = decide(config, {"train": read_frames(frames)}, None, SILENT, Budget(60 * (config.minutes or 10)))
    return with_choices(config, found["choices"])


def test_more_time_buys_larger_layers_and_speed_forbids_them(methanol, staged):
    staged({"energy", "forces"}, 0.02)
    short, long = searched(methanol, minutes=3), searched(methanol, minutes=40, model={"cutoff": 4.2})
    assert short.model.channels < long.model.channels and long.model.cutoff == 4.2
    for config, minutes in ((short, 3), (long, 40)):
        steps = np.ceil(len(methanol) / config.descent.batch_size) * config.descent.max_epochs
        assert 0.6 < steps * 0.02 * config.model.channels / (60 * minutes) < 1
    assert searched(methanol, prefer="speed").model.preset == "linear"
    staged(set(), 0.02)
    assert searched(methanol).model.preset == "linear"


def test_a_named_model_is_obeyed(methanol, staged, capsys):
    staged({"energy", "forces"}, 1e-5)
    run = train(train=methanol, targets=["energy"], model={"max_degree": [3, 3]}, minutes=5, out=None)
    assert run.model.layers is None and run.config.model.max_degree == (3, 3)
    assert "the usual options, for 5 minutes" in capsys.readouterr().out


def test_bounds_keep_crystals_above_the_ground_state_and_spare_the_errors(monkeypatch, tmp_path):
    monkeypatch.setattr(crystals, "VOLUMES", np.geomspace(0.18, 9, 70))
    frames = [bulk("Cu", a=a, cubic=True) for a in np.linspace(3.45, 3.75, 24)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.005 * (seed % 12 if seed != 11 else 0), seed=seed)
        with_emt(atoms)
    options = {"train": frames, "model": {"max_degree": [12, 8, 6], "cutoff": 4.2, "core_radii": {"Cu-Cu": 1.4}}}
    free = train(**options, out=None, quiet=True)
    bound = train(**options, direct={"bound_crystals": True}, out=tmp_path, quiet=True)

    def energies(model):
        cells = [crystals.crystal("Cu", x, 11.6 * v) for x in crystals.LATTICES for v in np.geomspace(0.2, 8, 97)]
        graph = model.graph([*cells, Atoms("Cu")])
        with torch.no_grad():
            return (model(graph, ["energy"])["energy"] / graph.sizes()).numpy()

    ground = min(atoms.get_potential_energy() / len(atoms) for atoms in frames)
    assert energies(free.model).min() < ground - 0.1
    assert energies(bound.model).min() > ground - 0.003
    assert energies(bound.model)[-1] - ground == pytest.approx(3.5, abs=1)  # EMT's cohesive energy
    errors = [run.metrics["cross-validation"]["forces"]["rmse"] for run in (free, bound)]
    assert bound.metrics["train"]["forces"]["rmse"] < 1.1 * max(errors)
    assert 'alt="crystals of Cu"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_linear_properties_need_degree_limits_and_leave_the_layers_some_work():
    with pytest.raises(ValueError, match="'dipole', which has no degree limits"):
        ModelConfig(channels=4, linear_properties=("dipole",))
    with pytest.raises(ValueError, match="nothing to do"):
        ACE(ModelConfig(("H",), 3.0, max_degree=(3,), channels=4, linear_properties=("energy",)), ["energy"])


def test_a_tensor_of_whole_cells_gets_a_long_range_if_that_is_better(monkeypatch):
    def trial(config, *_):
        errors = {"polarizability": 0.5 if config.basis.order == 2 else 1.0}
        return Trial(configured(config, {"model": {"cutoff": config.model.cutoff or 4.0}}), errors, errors, 0.1, 1e-5)

    monkeypatch.setattr(search_state, "trial", trial)
    monkeypatch.setattr(search, "FEW_LABELS", 10)
    monkeypatch.setattr(layer_search.LayerProposal, "can_learn", lambda _: False)
    monkeypatch.setattr(layer_costs, "step_time", lambda *_: 1.0)
    frames = read_frames(labelled([crystal(seed) * (2, 1, 1) for seed in range(12)], small_model(), ["polarizability"]))
    config = configured(TrainConfig(), {"targets": ["polarizability"]})
    choices = decide(config, {"train": frames}, None, SILENT, Budget(600))["choices"]
    assert choices["model"]["cutoff"] == 6 and choices["basis"]["order"] == 2
