"""Δ-learning: a fit beside the user's terms recovers a teacher that is an expansion plus those terms."""

import math
from copy import deepcopy

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from helpers import assert_same, command, crystal, dressed, labelled, molecule, randomised, small_model

import torchace
from torchace import ACE, ExtrapolationWarning, ModelConfig, Term
from torchace.io.frames import read_frames
from torchace_training import TrainConfig, learn, predict, read_config, select, train
from torchace_training import run as runs
from torchace_training.output.description import describe_model
from torchace_training.planning import search
from torchace_training.planning.open_options import with_choices
from torchace_training.planning.setup import set_up, with_baseline
from torchace_training.planning.trials import trial

pytestmark = [
    pytest.mark.filterwarnings("ignore:the model has learned little"),
    pytest.mark.usefixtures("without_reports"),
]

BASIS = {"cutoff": 3.5, "r0": 2.0, "max_degree": [3, 3], "core": "none"}
QUIET = {"out": None, "quiet": True}
ENERGY = ["energy", "forces"]


class Ripples(Term):
    """A pair energy that reaches beyond the expansion, and varies too fast for it. A lone atom has an energy too."""

    cutoff = 4.5

    def __init__(self, strength=30.0):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(strength, dtype=torch.float32))

    def pairs(self, graph):
        r = graph.vectors().norm(dim=1)
        return self.strength * torch.cos(9 * r) * (1 - (r / 4.5) ** 2).clamp(min=0) ** 3

    def forward(self, graph):
        lone = 0.25 * graph.numbers.to(graph.positions.dtype)
        return {"energies": lone.index_add(0, graph.edge_index[0], self.pairs(graph))}


class Polar(Ripples):
    """It has an infinite range, and so sees the edges of the expansion."""

    cutoff = math.inf

    def forward(self, graph):
        bonds = (self.pairs(graph) * graph.numbers[graph.edge_index[0]])[:, None] * graph.vectors()
        return {"dipole": graph.sum(torch.zeros_like(graph.positions).index_add(0, graph.edge_index[0], bonds))}


class Landau(Term):
    cutoff = 0.0

    def forward(self, graph):
        return {"energies": torch.cos(3 * graph.inputs["magmoms"].square().sum(1))}


class Broken(Ripples):
    def forward(self, graph):
        self.strength.data += 1
        if (graph.sizes() == 4).any():
            raise KeyError("no crystals")
        return super().forward(graph)


def with_terms(model, *terms):
    for term in terms:
        model.add_term(term)
    return model


@pytest.fixture(scope="module")
def teacher():
    return with_terms(small_model(["energy"], (3, 3)), Ripples())


@pytest.fixture(scope="module")
def frames(teacher):
    cells = labelled([crystal(seed) for seed in range(6)], teacher, [*ENERGY, "stress"])
    return labelled([molecule(seed, 0) for seed in range(10)], teacher, ENERGY) + cells


@pytest.fixture(scope="module")
def fitted(frames, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return train(train=frames, test=frames[:2], model=BASIS, terms=[Ripples()], out=out, quiet=True), out


@pytest.mark.slow
def test_a_direct_fit_recovers_the_teacher_and_reports_on_the_whole_labels(teacher, frames, fitted):
    run, out = fitted
    for model in (run.model, torchace.load(out, terms=[Ripples(0.0)])):
        for name, value in teacher.predict(crystal(9), [*ENERGY, "stress"]).items():
            assert_same(model.predict(crystal(9))[name], value, name, 1e-5)
    forces = np.concatenate([atoms.get_forces() for atoms in frames])
    for split in ("train", "cross-validation"):
        errors = run.metrics[split]["forces"]
        assert errors["spread"] == pytest.approx(np.sqrt(forces.var(0).mean()))
        assert errors["rmse"] < 1e-5 * errors["spread"]
    assert train(train=frames, model=BASIS, **QUIET).metrics["train"]["forces"]["rmse"] > 0.02 * forces.std()
    assert "Ripples, within 4.5 Å" in (out / "report.html").read_text(encoding="utf-8")


def test_extrapolation_is_judged_within_the_cutoff_of_the_expansion(frames, fitted):
    plain, squeezed = train(train=frames, model=BASIS, **QUIET).model, crystal()
    squeezed.set_cell(0.7 * squeezed.cell, scale_atoms=True)
    messages = []
    for model in (plain, fitted[0].model):
        with pytest.warns(ExtrapolationWarning) as caught:
            model.predict(squeezed)
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "term", "names"),
    [
        ({}, Ripples, ["energy", "hessian"]),
        ({}, Polar, ["dipole", "born_effective_charges"]),
        ({"formal_charges": {"H": 1, "O": -1}}, Polar, ["dipole"]),
        ({"magnetism": "noncollinear"}, Landau, ["energy", "magnetic_forces"]),
    ],
)
def test_what_is_left_of_each_response_is_the_expansions(options, term, names):
    options = options | {"cutoff": 3.5, "r0": 2.0, "max_degree": (3,)}
    expansion = randomised(ACE(ModelConfig(("H", "O"), **options), names[:1]))
    whole = with_terms(deepcopy(expansion), term())
    structures = [dressed(whole, atoms) for atoms in (molecule(0), molecule(1)[:4], molecule(2, 0))]
    config = TrainConfig(targets=tuple(names), model=ModelConfig(**options))
    frames = {"train": read_frames(labelled(structures, whole, names))}
    config, baseline = with_baseline(config, [term()], frames, None)
    for atoms, example in zip(structures, set_up(config, frames, None, baseline)[2]["train"].examples, strict=True):
        for name, value in expansion.predict(atoms, names).items():
            assert np.abs(whole.predict(atoms, names)[name] - value).max() > 0.01
            assert_same(example.labels[name].ravel(), value.ravel(), name)


def test_the_trials_of_a_search_fit_the_remainder_and_bound_no_crystals(frames, monkeypatch):
    sets = {"train": read_frames(frames[:12]), "valid": read_frames(frames[12:])}
    config, baseline = with_baseline(TrainConfig(), [Ripples()], sets, None)
    config = with_choices(config, {"model": BASIS, "direct": {"bound_crystals": True}})
    assert not config.direct.bound_crystals and trial(config, sets, baseline).relative["forces"] < 1e-4

    monkeypatch.setattr(
        search.Search, "run", lambda self: ({"model": BASIS}, type(self.state.baseline.terms[0]).__name__)
    )
    assert train(train=frames, terms=Ripples(), **QUIET).model.metadata["search"]["reason"] == "Ripples"
    with pytest.raises(ValueError, match="bound_crystals"):
        train(train=frames, terms=Ripples(), direct={"bound_crystals": True}, **QUIET)


@pytest.mark.slow
def test_layers_learn_the_remainder_and_lone_atoms_stay_exact(teacher, frames, tmp_path):
    """A fit to the expansion's own labels must take the same steps."""
    expansion = small_model(["energy"], (3, 3))
    layers = {"cutoff": 3.5, "channels": 4, "layers": 1, "l_max": 1}
    options = {"targets": ENERGY, "descent": {"max_epochs": 2}, "quiet": True}
    structures = [*frames[:10], Atoms("H")]
    own = labelled(structures, expansion, ENERGY)
    alone = train(train=own, model=layers | {"reference_energies": {"O": -5.0}}, out=None, **options).model
    options |= {"train": labelled(structures, teacher, ENERGY), "terms": [Ripples()], "out": tmp_path}
    run = train(model=layers | {"reference_energies": {"O": -3.0}}, **options)

    assert_same(
        run.model.predict(frames[0])["forces"], with_terms(alone, Ripples()).predict(frames[0])["forces"], "", 1e-4
    )
    hydrogen = float(teacher.predict(Atoms("H"))["energy"])
    assert run.config.model.reference_energies == pytest.approx({"H": hydrogen, "O": -3.0})
    assert "O -3 eV" in describe_model(run.model)["lone atoms"]
    for model in (run.model, torchace.load(tmp_path / "checkpoints" / "best.ckpt", terms=Ripples())):
        assert [float(model.predict(Atoms(x))["energy"]) for x in "HO"] == pytest.approx([hydrogen, -3.0], abs=1e-9)
    with pytest.raises(ValueError, match="Ripples"):
        torchace.load(tmp_path / "checkpoints" / "last.ckpt")


def test_fine_tuning_asks_for_the_terms_again_or_takes_them_from_a_model(frames, fitted):
    run, out = fitted
    other = with_terms(small_model(["energy"], (3, 3), seed=1), Ripples())
    options = {"train": labelled(frames, other, ENERGY), **QUIET}
    with pytest.raises(ValueError, match="has the term Ripples"):
        train(initial=out, **options)
    given, before = Ripples(0.0), run.model.predict(frames[0])["forces"]
    for tuned in (train(initial=out, terms=[given], **options), train(initial=run.model, **options)):
        assert_same(tuned.model.predict(crystal(9))["forces"], other.predict(crystal(9))["forces"], "", 1e-4)
        assert tuned.config.terms == ("Ripples",)
    assert given.strength == 0 and (run.model.predict(frames[0])["forces"] == before).all()
    with pytest.raises(ValueError, match="brings its own Ripples, and this is another"):
        train(initial=run.model, terms=[given], **options)
    with pytest.raises(ValueError, match="given in Python"):
        train(tuned.config, terms=[Ripples()], **options)


def test_a_further_term_in_fine_tuning_keeps_the_reference_energies(frames):
    model = train(train=frames, model=BASIS | {"reference_energies": {"O": -3.0}}, terms=Ripples(), **QUIET).model
    tuned = train(train=frames, initial=model, terms=[Ripples(), Ripples(0.0)], targets=["forces"], **QUIET).model
    assert len(tuned.added_terms) == 2 and tuned.predict(Atoms("O"))["energy"] == pytest.approx(-3.0, abs=1e-9)


def test_a_run_is_neither_repeated_nor_resumed_without_its_terms(frames, fitted):
    _, out = fitted
    options = {"train": frames, "test": frames[:2], "out": out, "resume": True, "quiet": True}
    with pytest.raises(ValueError, match="needs the term Ripples"):
        train(out / "config.yaml", train=frames, **QUIET)
    with pytest.raises(ValueError, match="with the terms Ripples, but this one has no terms"):
        train(model=BASIS, **options)
    with pytest.raises(ValueError, match="other terms"):
        train(model=BASIS, terms=[Ripples(29.0)], **options)
    assert train(out / "config.yaml", terms=[Ripples()], **options).model.added_terms


def test_a_named_term_goes_through_the_config_and_the_other_commands(frames, tmp_path, capsys):
    name, data, out = f"{__file__}:Ripples", tmp_path / "train.xyz", tmp_path / "run"
    ase.io.write(data, frames[:10])
    assert not command(f"train --train {data} --term {name} --model.max_degree 3 3 --out {out} --quiet")
    repeated = train(read_config(out / "config.yaml"), **QUIET).model
    expected = repeated.predict(frames[0])["forces"]
    assert_same(predict(out, frames[0], terms=[name])[0].get_forces(), expected)
    picks = [select(model, frames[:5], 2, terms=terms) for model, terms in ((out, [name]), (repeated, []))]
    assert [a.info["pool_index"] for a in picks[0]] == [a.info["pool_index"] for a in picks[1]]
    with pytest.raises(ValueError, match="Ripples"):
        predict(out, frames[0])
    assert not command(f"inspect {out}") and "Ripples, within 4.5 Å" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Polar(), "Polar gives 'dipole'"),
        (Broken(), "Broken fails on frame 10: KeyError"),
        (Ripples(math.nan), "fails on frame 0: its share of energy is not finite"),
    ],
)
def test_an_unsuitable_term_is_refused_before_the_search_and_left_as_it_was(term, message, frames, monkeypatch):
    monkeypatch.setattr(search.Search, "run", lambda _: pytest.fail("it searched"))
    before = term.strength.clone()
    with pytest.raises(ValueError, match=message):
        train(train=frames, terms=[term], **QUIET)
    torch.testing.assert_close(term.strength, before, equal_nan=True)


@pytest.mark.slow
def test_learning_runs_on_the_sum_and_fits_again_for_another_term(tmp_path):
    options = {"rounds": 1, "count": 3, "time": 0.01, "model": {"max_degree": [5, 3], "cutoff": 3.2}, "quiet": True}
    start, done = bulk("Cu", cubic=True), tmp_path / "round_1" / "done.json"
    model = learn(start, EMT(), tmp_path, terms=iter([Ripples(0.001)]), **options)
    assert model.added_terms[0].strength.item() == pytest.approx(0.001)
    written = done.stat().st_mtime_ns
    learn(start, EMT(), tmp_path, terms=[Ripples(0.001)], **options)
    assert done.stat().st_mtime_ns == written
    assert learn(start, EMT(), tmp_path, terms=[Ripples(0.002)], **options).added_terms[0].strength > 0.0015


def test_the_model_after_ctrl_c_has_the_terms(frames, monkeypatch, tmp_path):
    def interrupt(_):
        raise runs.Interrupted

    monkeypatch.setattr(runs.Fit, "run", interrupt)
    with pytest.raises(KeyboardInterrupt):
        train(train=frames, model=BASIS, terms=[Ripples(2.0)], out=tmp_path, quiet=True)
    assert torchace.load(tmp_path, terms=[Ripples()]).added_terms[0].strength == 2
