"""A run of dynamics that is resumed follows the unbroken one, however it was stopped."""

import signal
from pathlib import Path

import ase.io
import ase.io.trajectory
import numpy as np
import pytest
from helpers import command, crystal, dressed, model_of, small_model
from matplotlib.figure import Figure

import torchace
from torchace import ACECalculator
from torchace.runtime.pressure import DETERMINED
from torchace.simulate.dynamics import run, simulation
from torchace.simulate.dynamics.settings import Settings
from torchace.simulate.dynamics.simulation import Simulation

MD = "md model.pt start.xyz --temperature 300 --timestep 0.1 --interval 0.2 --time 0.002"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())  # It would take most of the time.
    torchace.save(small_model(max_degree=(3, 3)), "model.pt")
    crystal().write("start.xyz")


def assert_same_run(frames, expected):
    assert [atoms.info["step"] for atoms in frames] == [atoms.info["step"] for atoms in expected]
    for name in frames[-1].arrays:
        np.testing.assert_allclose(frames[-1].arrays[name], expected[-1].arrays[name], rtol=0, atol=1e-12)
    np.testing.assert_allclose(frames[-1].cell, expected[-1].cell, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"ensemble": "nve"},
        {},
        {"pressure": 1.0},
        {"pressure": 1.0, "flexible_cell": True},
        {"pressure": 1.0, "field": (0, 0.1, 0.2), "field_wavenumber": 3000.0},
        {"move": "spins"},
        {"move": "both"},
    ],
    ids=str,
)
def test_any_frame_holds_all_that_the_next_depend_on(options):
    model = model_of("noncollinear") if "move" in options else torchace.load("model.pt")
    step = 0.02 if "move" in options else 0.2
    settings = Settings(6e-3 * step, 300, step, interval=2 * step, **options).with_steps(1)

    def frames(last=None):
        return list(Simulation(dressed(model, crystal()), ACECalculator(model), settings).frames(last))

    ase.io.write("whole.traj", whole := frames())
    for index in (0, 1):
        assert_same_run(frames(ase.io.read("whole.traj", index)), whole[index + 1 :])


@pytest.mark.slow
def test_spins_without_a_thermostat_repeat_the_steps_since_their_history_began(monkeypatch):
    monkeypatch.setattr(simulation, "STEPS_WITH_HISTORY", 8)
    torchace.save(model := model_of("noncollinear"), "model.pt")
    dressed(model, crystal()).write("start.xyz")
    line = "md model.pt start.xyz --move both --timestep 0.02 --interval 0.04"
    for ending in ("--time 0.0004 --out whole.traj", "--time 0.00024", "--time 0.0004"):
        assert not command(f"{line} {ending}")
    assert_same_run(ase.io.read("run.traj", ":"), ase.io.read("whole.traj", ":"))


def fill_the_disk():
    raise OSError("No space left on device")


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("stop", [lambda: signal.raise_signal(signal.SIGINT), fill_the_disk], ids=["Ctrl-C", "disk"])
@pytest.mark.parametrize("frame", [1, 7])
def test_a_stop_within_a_frame_leaves_whole_ones(stop, frame, monkeypatch):
    line, calls, write = f"{MD} --pressure 1 --equilibrate 0.0006", [], ase.io.trajectory.write_atoms

    def stopping(*arguments, **options):
        write(*arguments, **options)
        calls.append(None)
        if len(calls) == frame:
            stop()

    assert not command(f"{line} --out whole.traj")
    with monkeypatch.context() as patch:
        patch.setattr(ase.io.trajectory, "write_atoms", stopping)
        assert command(line)
    assert all(atoms.calc and atoms.info for path in Path().glob("run*.traj") for atoms in ase.io.read(path, ":"))
    assert not command(line) and not list(Path().glob(".*"))
    assert_same_run(ase.io.read("run.traj", ":"), ase.io.read("whole.traj", ":"))
    assert Path("run.log").read_text() == Path("whole.log").read_text()
    assert [ase.io.read(f"run{x}.traj").info.get("equilibration") for x in (".equilibration", "")] == [True, None]


@pytest.mark.parametrize("damage", ["half a frame", "cut off"])
def test_a_damaged_end_is_dropped(damage):
    assert not command(f"{MD} --out whole.traj") and not command(f"{MD} --time 0.001")
    if damage == "cut off":
        Path("run.traj").write_bytes(Path("run.traj").read_bytes()[:-1500])
    else:  # As Ctrl-C left it in an earlier release.
        with ase.io.Trajectory("run.traj", "a") as trajectory:
            ase.io.trajectory.write_atoms(trajectory.backend, crystal(), write_header=False)
    assert not command(MD)
    assert_same_run(ase.io.read("run.traj", ":"), ase.io.read("whole.traj", ":"))


def test_another_model_and_foreign_frames_are_noticed(capsys):
    assert not command(MD)
    with ase.io.Trajectory("run.traj", "a") as trajectory:
        trajectory.write(ase.io.read("run.traj", 2))
    assert command(MD) == 1 and "frames that are not from its run" in capsys.readouterr().err
    torchace.save(small_model(max_degree=(3, 3), seed=1), "model.pt")
    assert command(MD) == 1 and "another model" in capsys.readouterr().err


def test_a_labelled_structure_of_a_stopped_run_stays():
    Path("run.stopped.xyz").write_text(labelled := "1\nenergy=-13.6 step=4 timestep_fs=0.5\nH 0 0 0\n")
    assert command(f"{MD} --timestep 90 --interval 90") == 1 and Path("run.stopped.2.xyz").exists()
    assert not command(f"{MD} --overwrite") and not Path("run.stopped.2.xyz").exists()
    assert Path("run.stopped.xyz").read_text() == labelled


def test_the_terminals_text_may_go_to_the_name_of_the_log(monkeypatch):
    Path("run.log").touch()
    monkeypatch.setattr(run, "_tell_notes", lambda *_: Path("run.log").write_text("running"))
    assert not command(MD)
    assert Path("run.log").read_text() == "running" and len(np.loadtxt("run.2.log")) == 11


@pytest.mark.parametrize(("determined", "pbc"), [(False, True), (True, True), (False, False)])
def test_a_pressure_that_no_label_determined_is_named(determined, pbc, capsys):
    model, atoms = torchace.load("model.pt"), crystal()
    model.metadata[DETERMINED], atoms.pbc = determined, pbc
    torchace.save(model, "model.pt")
    atoms.write("start.xyz")
    assert not command(MD)
    assert ("no label has determined" in capsys.readouterr().out) == (pbc and not determined)
