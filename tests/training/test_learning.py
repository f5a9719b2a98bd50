"""Selection, and the loop of active learning."""

import runpy
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from conftest import ROOT, unavailable
from helpers import assert_same, command, rotation, small_model, table_in, transformed

import torchace
from torchace_training import learn, read, select

pytestmark = pytest.mark.usefixtures("without_reports")


@pytest.fixture
def folder(formaldehyde, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(formaldehyde, "model.pt")
    ase.io.write("pool.xyz", ase.io.read(example / "test.xyz", ":12"))


def test_the_most_uncertain_frame_is_picked_once_however_its_copies_lie(formaldehyde, example):
    model, pool = torchace.load(formaldehyde), ase.io.read(example / "test.xyz", ":8")
    doubts = [np.linalg.norm(model.uncertainty(atoms, ["forces"])["forces_uncertainty"]) for atoms in pool]
    worst = int(np.argmax(doubts))
    for seed in range(6):
        pool.append(transformed(pool[worst], rotation(seed))[[1, 0, 3, 2]])
        pool[-1].rattle(1e-4, seed=seed)
    first, *others = (atoms.info["pool_index"] for atoms in select(model, pool, 5, targets=["forces"]))
    assert first == worst or first >= 8
    assert len(set(others)) == 4 and worst not in others and max(others) < 8
    with pytest.warns(UserWarning, match="the last 1 are copies"):
        select(model, [pool[0], pool[1], pool[0]], 3)


@pytest.mark.slow
def test_labels_are_kept_but_a_models_own_forces_are_not(folder):
    assert not command("select model.pt pool.xyz --count 3 --every 2 --out chosen.xyz")
    for atoms in ase.io.read("chosen.xyz", ":"):
        original = ase.io.read("pool.xyz", atoms.info["pool_index"])
        assert_same(atoms.get_forces(), original.get_forces())
        assert_same(atoms.info["polarizability"], original.info["polarizability"])
    assert not command("md model.pt pool.xyz --temperature 300 --time 0.02")
    assert not command("select model.pt run.traj --count 2 --out chosen.xyz")
    assert [atoms.calc for atoms in ase.io.read("chosen.xyz", ":")] == [None, None]
    relabelled = ase.io.read("run.traj", ":3")
    for atoms in relabelled:
        atoms.calc.results["forces"] = 1.01 * atoms.get_forces()
    assert select("model.pt", relabelled, 1)[0].get_forces().any()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model.pt pool.xyz --count 13 --out new.xyz", "only 12 frames"),
        ("model.pt pool.xyz --count 0 --out new.xyz", "at least 1"),
        ("model.pt pool.xyz --count 1 --out pool.xyz", "would overwrite the pool"),
        ("model.pt pool.xyz --count 1 --out new.xyz --targets gap", "no uncertainty of gap"),
        ("random.pt pool.xyz --count 1 --out new.xyz", "needs a model with uncertainties"),
    ],
)
def test_what_is_wrong_is_named(folder, words, message, capsys):
    torchace.save(small_model(), "random.pt")
    assert command(f"select {words}") == 1
    assert message in capsys.readouterr().err


class Counted(EMT):
    """It raises the errors that it is given, by the number of the call."""

    def __init__(self, errors=()):
        super().__init__()
        self.calls, self.errors = 0, dict(errors)

    def calculate(self, *arguments):
        self.calls += 1
        if self.calls in self.errors:
            raise self.errors[self.calls]
        super().calculate(*arguments)


@pytest.mark.slow
def test_a_killed_loop_repeats_no_label_and_learns_the_forces(tmp_path):
    start, model = bulk("Cu") * 2, {"cutoff": 4.1, "max_degree": [8, 6]}
    options = {"temperature": 900, "rounds": 2, "count": 4, "time": 0.15, "quiet": True, "model": model}
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="failed on structure 1 of round 0"):
        learn(start, Counted({2: RuntimeError("no convergence"), 7: KeyboardInterrupt()}), tmp_path, **options)
    calculator = Counted()
    final = learn(start, calculator, tmp_path, **options)
    labels = read(tmp_path / "labels.xyz")
    assert calculator.calls == 6 and len(labels) == 11
    assert_same(labels[-1].get_forces(), EMT().get_forces(labels[-1].copy()), tolerance=1e-6)

    hot = start.copy()
    hot.rattle(0.12, seed=1)
    errors = [
        np.abs(x.predict(hot)["forces"] - EMT().get_forces(hot)).mean()
        for x in (torchace.load(tmp_path / "round_0"), final)
    ]
    assert errors[1] < min(errors[0], 0.03)
    with pytest.raises(ValueError, match="has labels with calculator = Counted"):
        learn(start, EMT(), tmp_path, **options)

    with pytest.warns(UserWarning, match="4.2 Å wide and the cutoff is 5"):
        wider = learn(start, calculator, tmp_path, **options | {"rounds": 1, "model": model | {"cutoff": 5.0}})
    assert wider.cutoff == 5 and calculator.calls == 7  # It has tried the one that failed again.
    calculator.parameters["kpts"] = [2, 2, 2]
    with pytest.raises(ValueError, match="has labels with kpts = None"):
        learn(start, calculator, tmp_path, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": ["energy", "forces", "dipole"]}, "cannot give dipole"),
        ({"dynamics": {"presure": 1}}, "no option of torchace md"),
        ({"modle": {}}, "modle"),
        ({"temperature": -1}, "zero or positive"),
    ],
)
def test_mistakes_show_before_a_label_is_paid_for(options, message, tmp_path):
    calculator = Counted()
    with pytest.raises(ValueError, match=message):
        learn(molecule("H2O"), calculator, tmp_path, **options)
    assert not calculator.calls


@pytest.mark.slow
def test_the_example_ends_with_the_spectrum_of_water(tmp_path):
    try:
        example = runpy.run_path(ROOT / "examples" / "learning" / "water.py")
    except ImportError as error:
        unavailable(f"needs PySCF: {error}")
    assert not example["run"](tmp_path, rounds=0, time=0.2)
    np.testing.assert_allclose(table_in(tmp_path / "harmonic.modes.csv")["wavenumber"], [1643, 3867, 3966], atol=30)
    assert table_in(tmp_path / "ir.csv")["infrared"].max() > 0
