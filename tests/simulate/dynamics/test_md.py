"""`torchace md`."""

import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.constraints import FixAtoms
from helpers import assert_same, command, dressed, model_of, small_model
from helpers import crystal as small_crystal

import torchace
from torchace import ACE, ModelConfig
from torchace.simulate.dynamics.simulation import Simulation

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(formaldehyde, tmp_path, monkeypatch):
    """With a molecule, and a gas of atoms that do not interact."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(formaldehyde, "model.pt")
    molecule("H2CO").write("start.xyz")
    ideal = ACE(ModelConfig(("Ar",), 1.0, max_degree=(2,)), ["energy"]).requires_grad_(False)
    for weight in ideal.parameters():
        weight.zero_()
    torchace.save(ideal, "ideal.pt")
    (bulk("Ar", a=5.0, cubic=True) * 2).write("gas.xyz")


def log_of(name="run"):
    return np.genfromtxt(f"{name}.log", names=True)


def test_the_energy_is_conserved_and_spectra_reads_the_run(capsys):
    assert not command("md model.pt start.xyz --temperature 300 --ensemble nve --time 0.2 --timestep 0.25")
    log, frames = log_of(), ase.io.read("run.traj", ":")
    assert np.ptp(log["total_eV"]) < 0.01 * np.ptp(log["potential_eV"])
    assert len(frames) == 101 and frames[-1].info["time_fs"] == 200 and frames[-1].info["timestep_fs"] == 0.25
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    assert not command("spectra model.pt run.traj")
    assert "0.2 ps" in capsys.readouterr().out


@pytest.mark.parametrize("rescaled", [False, True])
def test_each_thermostat_has_the_canonical_temperature(rescaled, capsys):
    gas = bulk("Ar", a=5.0 if rescaled else 20.0, cubic=True) * 2
    gas.set_momenta(np.random.default_rng(0).normal(size=(32, 3)) * 0.2 + 3)  # It drifts.
    gas.write("gas.xyz")
    assert not command("md ideal.pt gas.xyz --temperature 500 --time 2 --coupling 0.01 --interval 4")
    assert ("Bussi" if rescaled else "Langevin") in capsys.readouterr().out
    kelvin = log_of()["temperature_K"][20:]
    assert kelvin.mean() == pytest.approx(500, rel=0.05)
    assert kelvin.std() == pytest.approx(500 * (2 / 93) ** 0.5, rel=0.25)


def test_an_ideal_gas_has_its_volume():
    options = "--temperature 600 --pressure 0.1 --time 20 --timestep 10 --interval 50 --coupling 0.2"
    assert not command(f"md ideal.pt gas.xyz {options}")
    volumes = [atoms.get_volume() for atoms in ase.io.read("run.traj", "80:")]
    assert np.mean(volumes) == pytest.approx(33 * units.kB * 600 / (0.1 * units.GPa), rel=0.15)


def test_a_field_does_work_on_the_dipole():
    assert not command("md model.pt start.xyz --time 0.06 --timestep 0.25 --field 0 0.1 0.1")
    first, *_, last = ase.io.read("run.traj", ":")
    free, field = torchace.load("model.pt").predict(first), np.array([0, 0.1, 0.1])
    expected = free["energy"] - free["dipole"] @ field - field @ free["polarizability"] @ field / 2
    assert first.get_potential_energy() == pytest.approx(expected, abs=1e-8)
    assert last.get_total_energy() == pytest.approx(expected, abs=0.02 * last.get_kinetic_energy() + 2e-4)


CASES = {
    "Langevin": "model.pt start.xyz --temperature 300 --equilibrate 0.01 --masses H=D",
    "rescaling": "ideal.pt gas.xyz --temperature 300",
    "pressure": "ideal.pt gas.xyz --temperature 300 --pressure 1 --flexible-cell",
    "a wave": "model.pt start.xyz --field 0 0 0.1 --field-wavenumber 1800",
    "spins": "magnet.pt magnet.xyz --temperature 300 --move spins --timestep 0.02 --interval 0.04",
    "spins and atoms": "magnet.pt magnet.xyz --temperature 300 --move both --timestep 0.02 --interval 0.04",
}


@pytest.mark.parametrize("case", CASES)
def test_a_killed_run_goes_on_as_an_unbroken_one(case, monkeypatch):
    torchace.save(model_of("noncollinear"), "magnet.pt")
    dressed(model_of("noncollinear"), small_crystal()).write("magnet.xyz")
    line = f"md {CASES[case]} --time {0.0004 if 'spins' in case else 0.02}"
    assert not command(f"{line} --out whole.traj")

    def killed(self, dynamics, has_energy, frame=Simulation._frame):
        if dynamics.nsteps == 7 * self.settings.steps_per_frame:
            raise KeyboardInterrupt
        return frame(self, dynamics, has_energy)

    with monkeypatch.context() as patch:
        patch.setattr(Simulation, "_frame", killed)
        assert command(line) == 130
    assert len(ase.io.read("run.traj", ":")) == 7
    with Path("run.traj").open("ab") as file:  # The start of a frame that was never finished.
        file.write(b"\0" * 99)
    assert not command(line)
    whole, resumed = ase.io.read("whole.traj", ":"), ase.io.read("run.traj", ":")
    assert len(whole) == len(resumed) == len(log_of()) == 11
    moving = "initial_magmoms" if "spins" in case else "positions"
    assert_same(*(run[-1].arrays[moving] - run[0].arrays[moving] for run in (resumed, whole)), tolerance=1e-4)


def test_other_files_and_other_constraints_are_noticed(capsys):
    Path("run.log").write_text("Entering Gaussian System")
    assert command("md model.pt start.xyz --time 0.01") == 1
    assert "Gaussian" in Path("run.log").read_text()
    assert not command("md model.pt start.xyz --time 0.01 --overwrite")
    molecule("H2CO", constraint=FixAtoms([0])).write("start.xyz")
    assert command("md model.pt start.xyz --time 0.02") == 1
    assert "another structure" in capsys.readouterr().err


def test_another_run_is_not_overwritten_and_a_longer_one_goes_on(capsys):
    assert not command("md model.pt start.xyz --temperature 300 --time 0.01")
    assert command("md model.pt start.xyz --temperature 400 --time 0.01") == 1
    assert "another temperature; add --overwrite" in capsys.readouterr().err
    assert not command("md model.pt start.xyz --temperature 300 --time 0.02")
    assert [atoms.info["time_fs"] for atoms in ase.io.read("run.traj", ":")] == list(range(0, 21, 2))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--temperature 30000 --timestep 0.2 --interval 0.2", "has left what it knows"),
        ("--temperature 300 --timestep 6 --allow-extrapolation", "has blown up"),
        ("--temperature 9000 --max-uncertainty 0.01 --allow-extrapolation", "beyond --max-uncertainty"),
    ],
)
def test_a_run_stops_with_its_frames_and_says_why(options, reason, capsys):
    assert command(f"md model.pt start.xyz --time 1 {options}") == 1
    assert reason in capsys.readouterr().err
    assert ase.io.read("run.traj").info["time_fs"] < ase.io.read("run.stopped.xyz").info["time_fs"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model.pt start.xyz --ensemble nvt", "needs a --temperature"),
        ("model.pt start.xyz --temperature -3", "zero or positive"),
        ("model.pt start.xyz --temperature 300 --pressure 1", "periodic along all three"),
        ("model.pt start.xyz --interval 0.7", "no multiple of the timestep"),
        ("model.pt start.xyz --masses O=D", "isotope of hydrogen only"),
        ("model.pt start.xyz --move spins", "moments"),
        ("model.pt gas.xyz", "Ar"),
        ("ideal.pt gas.xyz --field 0 0 1", "acts through a dipole"),
        ("dipole.pt water.xyz", "needs a model of the energy"),
    ],
)
def test_what_is_wrong_is_named(words, message, capsys):
    torchace.save(small_model(["dipole"]), "dipole.pt")
    Atoms("OH", [[0, 0, 0], [0, 0, 1]]).write("water.xyz")
    assert command(f"md {words} --time 0.01") == 1
    assert message in capsys.readouterr().err
    assert not Path("run.traj").exists()
