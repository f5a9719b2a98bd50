"""The driver, with a real i-PI on a Unix socket."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from conftest import unavailable
from helpers import assert_same, command, table_in

import torchace
from torchace_training import read

INPUT = """<simulation verbosity="quiet" sockets_prefix="{sockets}/" floatformat="%24.15e">
  <output prefix="out">
    <properties filename="energy"> [potential{{electronvolt}}, virial_md{{ev/ang3}}] </properties>
    <trajectory filename="centroid" cell_units="angstrom"> x_centroid{{angstrom}} </trajectory>
    <trajectory filename="bead" cell_units="angstrom"> positions{{angstrom}} </trajectory>
    <trajectory filename="dipole" extra_type="dipole"> extras </trajectory>
    <trajectory filename="alpha" extra_type="polarizability"> extras </trajectory>
    <trajectory filename="forces"> forces{{ev/ang}} </trajectory>
  </output>
  <total_steps> 40 </total_steps>
  <ffsocket name="model" mode="unix"> <address> test </address> <latency> 1e-3 </latency> </ffsocket>
  <system>
    <initialize nbeads="2">
      <file mode="ase"> start.xyz </file>
      <velocities mode="thermal" units="kelvin"> 300 </velocities>
    </initialize>
    <forces> <force forcefield="model"/> </forces>
    <ensemble> <temperature units="kelvin"> 300 </temperature> </ensemble>
    <motion mode="dynamics"> <dynamics mode="nve"> <timestep units="femtosecond"> 0.5 </timestep> </dynamics> </motion>
  </system>
</simulation>"""


@pytest.mark.slow
def test_ipi_gets_the_models_results_and_spectra_takes_its_centroids(formaldehyde, tmp_path, monkeypatch):
    program = shutil.which("i-pi", path=Path(sys.executable).parent)
    if program is None:
        unavailable("needs i-PI")
    monkeypatch.chdir(tmp_path)
    shutil.copy(formaldehyde, "model.pt")
    molecule("H2CO", cell=[[12, 0, 0], [2, 13, 0], [1, 3, 14]], pbc=True).write("start.xyz")
    with tempfile.TemporaryDirectory() as sockets:  # The path of a socket must be short.
        Path("input.xml").write_text(INPUT.format(sockets=sockets))
        with subprocess.Popen([program, "input.xml"], stdout=subprocess.DEVNULL) as server:
            try:
                assert not command(f"ipi model.pt start.xyz --unix {sockets}/test --wait 300")
                server.wait(300)
            finally:
                server.kill()

    model = torchace.load("model.pt")
    beads = [model.predict(read(f"out.bead_{bead}.xyz")[-1]) for bead in range(2)]
    energy, *virial = np.loadtxt("out.energy")[-1]
    assert energy == pytest.approx(np.mean([bead["energy"] for bead in beads]), rel=1e-6)
    stress = np.sum([bead["stress"] for bead in beads], axis=0)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    assert_same(virial, -stress, tolerance=1e-3)
    forces = np.loadtxt(Path("out.forces_1.xyz").read_text().splitlines()[-4:], usecols=(1, 2, 3))
    assert_same(forces, beads[1]["forces"], tolerance=1e-3)
    assert_same(np.loadtxt("out.dipole_1")[-1] * units.Bohr, beads[1]["dipole"], tolerance=1e-4)
    alpha = np.loadtxt("out.alpha_1")[-1].reshape(3, 3) * units.Bohr**2 / units.Hartree
    assert_same(alpha, beads[1]["polarizability"], tolerance=1e-4)

    assert not command("spectra model.pt out.centroid.xyz --timestep 0.5 --temperature 300")
    assert table_in("spectrum.csv")["infrared"].max() > 0


@pytest.mark.slow
def test_a_missing_server_is_named(formaldehyde, tmp_path, capsys):
    molecule("H2CO").write(tmp_path / "start.xyz")
    with tempfile.TemporaryDirectory() as sockets:
        assert command(f"ipi {formaldehyde} {tmp_path}/start.xyz --unix {sockets}/none --wait 0") == 1
    assert "no i-PI listens at" in capsys.readouterr().err
