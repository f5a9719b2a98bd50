"""`run_dynamics`, and added terms in a run."""

import pickle
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.io import Trajectory
from helpers import assert_same, command, crystal, small_model
from matplotlib.figure import Figure

import torchace
from torchace.simulate import DynamicsConfig, StoppedError, run_dynamics
from torchace.terms.importing import import_term

OPTIONS = {"time": 0.001, "temperature": 300, "timestep": 0.1, "interval": 0.2}
FLAGS = "--time 0.001 --temperature 300 --timestep 0.1 --interval 0.2"

TETHER = """
import torchace

STIFFNESS = {}

class Tether(torchace.Term):
    cutoff = float("inf")

    def forward(self, graph):
        return dict(energies=STIFFNESS * graph.positions.square().sum(1) / 2)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())  # It would take most of the time.
    torchace.save(small_model(max_degree=(3, 3)), "model.pt")
    crystal().write("start.xyz")


def test_objects_in_memory_give_the_run_of_the_command(capsys):
    atoms = ase.io.read("start.xyz")
    run = run_dynamics(torchace.load("model.pt"), atoms, equilibrate=0.0004, out=None, quiet=True, **OPTIONS)
    assert atoms == ase.io.read("start.xyz") and not atoms.has("momenta") and atoms.calc is None
    assert len(list(Path().iterdir())) == 2 and not run.files and not capsys.readouterr().out
    assert run.config.ensemble == "nvt" and "temperature" in run.summary

    assert not command(f"md model.pt start.xyz {FLAGS} --equilibrate 0.0004")
    assert_same([x.positions for x in run.frames], [x.positions for x in ase.io.read("run.traj", ":")])
    assert run.log["total_eV"] == pytest.approx(np.genfromtxt("run.log", names=True)["total_eV"], abs=1e-6)


def test_flags_keywords_a_config_and_a_file_describe_the_same_run():
    assert not command(f"md model.pt start.xyz {FLAGS} --field 0 0 1")
    with Trajectory("run.traj") as trajectory:  # These texts are those of released trajectories.
        assert (trajectory.description["field"], trajectory.description["temperature"]) == ("[0.0, 0.0, 1.0]", "300.0")
    Path("md.yaml").write_text("temperature: 300\ntimestep: 0.1\ninterval: 0.2\nfield: [0, 0, 1]")
    config = DynamicsConfig(**OPTIONS, field=(0, 0, 1))
    for count, given in ((7, config), (8, "md.yaml")):
        run = run_dynamics("model.pt", "start.xyz", given, time=(count - 1) * 0.0002)
        assert len(run.frames) == count and run.files["trajectory"] == Path("run.traj")
    assert [atoms.info["step"] for atoms in (*run.frames[1:3], run.frames[-1])] == [2, 4, 14]


def test_an_object_resumes_only_its_own_run():
    run_dynamics(small_model(max_degree=(3, 3)), crystal(), **OPTIONS)
    assert len(run_dynamics(small_model(max_degree=(3, 3)), crystal(), **OPTIONS | {"time": 0.002}).frames) == 11
    with pytest.raises(FileExistsError, match="another model; add `overwrite=True`"):
        run_dynamics(small_model(max_degree=(3, 3), seed=1), crystal(), **OPTIONS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`time` must be given"),
        ({"time": 1, "temprature": 300}, "did you mean 'temperature'"),
        ({"time": 1, "ensemble": "nvt"}, "needs a `temperature`"),
        ({"time": 1, "seed": 0.5}, "expected a whole number"),
        ({"time": 1, "out": "run.xyz"}, "must end in .traj"),
    ],
)
def test_a_bad_option_is_named_as_python_spells_it(options, message):
    with pytest.raises(ValueError, match=message):
        run_dynamics("model.pt", "start.xyz", **options)


@pytest.mark.parametrize("out", [None, "run.traj"])
def test_a_stopped_run_hands_over_its_frames(out):
    with pytest.raises(StoppedError, match="blown up") as stopped:
        run_dynamics("model.pt", "start.xyz", time=1, temperature=300, timestep=90, interval=90, out=out)
    error = pickle.loads(pickle.dumps(stopped.value))
    assert [atoms.info["step"] for atoms in (*error.frames, error.atoms)] == [0, 1]


def test_an_earlier_equilibration_is_named():
    run_dynamics("model.pt", "start.xyz", equilibrate=0.0002, **OPTIONS)
    (note,) = run_dynamics("model.pt", "start.xyz", overwrite=True, **OPTIONS).notes
    assert "earlier run" in note and "run.equilibration.traj" in note and Path("run.equilibration.traj").exists()


def test_a_term_counts_and_the_run_goes_on_with_no_other(capsys):
    Path("tether.py").write_text(TETHER.format(2.0))
    line, start = f"md model.pt start.xyz {FLAGS}", ase.io.read("start.xyz")
    assert not command(f"{line} --term tether.py:Tether")
    expected = torchace.load("model.pt").predict(start)["forces"] - 2 * start.positions
    assert_same(ase.io.read("run.traj", 0).get_forces(), expected)

    Path("tether.py").write_text(TETHER.format("2.0  # Only a comment is new."))
    assert not command(f"{line} --term tether.py:Tether --time 0.002")
    Path("tether.py").write_text(TETHER.format(2.5))
    for words in ("--term tether.py:Tether", ""):
        assert command(f"{line} {words}") == 1
        assert "another set of terms; add --overwrite" in capsys.readouterr().err


def test_each_file_takes_the_terms_that_it_records(capsys):
    Path("tether.py").write_text(TETHER.format(2.0))
    model = torchace.load("model.pt")
    model.add_term(import_term("tether.py:Tether"))
    torchace.save(model, "tethered.pt")
    torchace.save(small_model(["dipole"], (2,)), "dipole.pt")
    line = f"md dipole.pt tethered.pt start.xyz {FLAGS}"
    assert command(line) == 1 and "Tether" in capsys.readouterr().err
    assert not command(f"{line} --term tether.py:Tether")
    run = run_dynamics(model, "start.xyz", out=None, **OPTIONS)
    assert_same(ase.io.read("run.traj").get_forces(), run.frames[-1].get_forces())
