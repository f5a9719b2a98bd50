"""Models as LAMMPS's potential, on one and on two ranks, against the calculator."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, unavailable
from helpers import CORE, assert_same, crystal, lammps_setup, model_of, molecule, randomised, small_model

import torchace
from torchace import ACE, ACECalculator, ModelConfig
from torchace.simulate import attach_to_lammps

BAR = 1.6021765e6
"""LAMMPS's number of bars in one eV/Å³."""


def cases():
    liquid = crystal()
    liquid.set_cell(np.tril(liquid.cell), scale_atoms=True)
    liquid *= (4, 2, 1)
    liquid.rattle(0.05, seed=1)
    drop = molecule(charge=0)  # It starts on the first rank, and the second has nothing.
    drop.set_cell([30, 9, 9])
    drop.positions += (13.2, 3, 3)
    both = ModelConfig(("H", "O"), 3.5, max_degree=(4, 4), channels=6, layers=2, core="zbl", core_radii=CORE)
    layers = randomised(ACE(both, ["energy"]))
    return {
        "basis": (model_of("sqrt, core"), liquid),
        "layers": (layers, liquid),
        "drop": (layers, drop),
        "dispersion": (model_of("dispersion"), liquid),  # The term reaches beyond the expansion, and half the box.
    }


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_lammps_has_the_energy_forces_and_virial_of_the_calculator(lammps, ranks, tmp_path):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if mpiexec is None:
        unavailable("needs the mpiexec of the extra 'lammps'")
    for name, (model, atoms) in cases().items():
        torchace.save(model, tmp_path / f"{name}.pt")
        atoms.write(tmp_path / f"{name}.xyz")
    script = [sys.executable, ROOT / "tests" / "lammps_ranks.py", *cases()]
    launch = [mpiexec, "-hosts", "localhost", "-iface", "lo", "-n", str(ranks)]
    subprocess.run([*launch, *script], cwd=tmp_path, check=True, timeout=600)

    for name, (model, atoms) in cases().items():
        rows, start, atoms = np.load(tmp_path / f"{name}.npy"), atoms, atoms.copy()
        atoms.calc = ACECalculator(model)
        for row in rows:
            atoms.positions, forces = row[9:].reshape(2, -1, 3)
            assert_same(row[:2], np.full(2, atoms.get_potential_energy()), name)
            assert_same(forces, atoms.get_forces(), name)
            if atoms.pbc.all():
                assert_same(row[2:8], -BAR * atoms.get_stress()[[0, 1, 2, 5, 4, 3]], name)
        if atoms.pbc.all():
            assert np.abs(atoms.positions - start.get_positions(wrap=True)).max() > 5, "no atom crossed the boundary"
        if ranks == 2:
            assert 0 < rows[-1, 8] < len(atoms), "the ranks do not share the atoms"


@pytest.fixture
def box(lammps):
    atoms = molecule()
    atoms.set_cell([8, 8, 8])
    atoms.pbc = True
    lammps.commands_list(lammps_setup(atoms, ["H", "O"]))
    yield lammps
    lammps.command("clear")


def test_an_error_of_the_model_ends_the_run(box):
    attach_to_lammps(box, small_model(), ["H", "O"])
    box.commands_list(["set atom 1*2 x 1 y 1 z 1"])
    with pytest.raises(ValueError, match="overlap"):
        box.command("run 30")
    assert box.extract_global("ntimestep") < 2
    box.commands_list(["reset_timestep 0", "set atom 1 x 2", "run 3"])
    assert box.extract_global("ntimestep") == 3 and np.isfinite(box.get_thermo("pe"))


@pytest.mark.parametrize(
    ("model", "elements", "message"),
    [
        (lambda: small_model(["dipole"]), ["H", "O"], "needs a model of the energy"),
        (small_model, ["H"], "a symbol for each of LAMMPS's 2 types"),
        (small_model, ["H", "C"], "only knows H, O"),
        (lambda: model_of("learned charges, spins"), ["H", "O"], "has electrostatics"),
        (lambda: model_of("noncollinear"), ["H", "O"], "atom_style spin"),
    ],
)
def test_what_does_not_fit_is_named(box, model, elements, message):
    with pytest.raises(ValueError, match=message):
        attach_to_lammps(box, model(), elements)


def test_other_units_are_refused(lammps):
    lammps.commands_list(["clear", "units real", "region box block 0 9 0 9 0 9", "create_box 2 box"])
    with pytest.raises(ValueError, match="units metal"):
        attach_to_lammps(lammps, small_model(), ["H", "O"])


def test_whatever_would_miss_the_forces_is_named(box):
    box.command("fix hold all setforce 0 0 0")
    with pytest.warns(UserWarning, match="the fixes hold come before the model"):
        attach_to_lammps(box, small_model(), ["H", "O"])
    with pytest.raises(ValueError, match="respa"):
        box.commands_list(["run_style respa 2 2", "run 2"])
