"""Signs, units, spellings and cells that a file leaves to the user, and the physics that reveals them."""

import warnings

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from helpers import small_model

import torchace
from torchace_training import evaluate, read, read_config, train
from torchace_training.cli import main

SMALL = {"model": {"max_degree": [5, 4], "cutoff": 4.0}, "quiet": True}


def copper(strained=False, **factors):
    """Rattled or else strained, with each label multiplied by its factor."""
    frames = []
    for k in range(8):
        atoms = bulk("Cu", a=3.4 + 0.06 * k if strained else 3.6, cubic=True)
        atoms.rattle(0.01 if strained else 0.02 + 0.01 * k, seed=k)
        atoms.calc = EMT()
        results = {name: atoms.calc.get_property(name, atoms) for name in ("energy", "forces", "stress")}
        atoms.calc = SinglePointCalculator(atoms, **{k: x * factors.get(k, 1) for k, x in results.items()})
        frames.append(atoms)
    return frames


def notes_of(source, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read(source, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("strained", "factors", "remedies", "options"),
    [
        (False, {"forces": -1}, ["forces.sign -1"], {"forces": {"sign": -1}}),
        (False, {"energy": 1 / units.Hartree}, ["energy.unit Hartree"], {"energy": {"unit": "Hartree"}}),
        (False, {"forces": units.Bohr / units.Ry}, ["forces.unit"], {"forces": {"unit": "Ry/Bohr"}}),
        (True, {"stress": -1}, ["stress.sign -1"], {"stress": {"sign": -1}}),
        (True, {"stress": -1 / units.bar}, ["sign -1", "stress.unit bar"], {"stress": {"sign": -1, "unit": "bar"}}),
    ],
)
def test_a_wrong_convention_is_named_and_its_option_mends_it(strained, factors, remedies, options):
    frames = copper(strained, **factors)
    assert all(remedy in notes_of(frames) for remedy in remedies)
    assert not notes_of(frames, properties=options)
    for atoms, right in zip(read(frames, properties=options), copper(strained), strict=True):
        for name, value in right.calc.results.items():
            assert atoms.calc.results[name] == pytest.approx(value)


def test_gradients_of_turned_molecules_are_noticed():
    frames = []
    for k in range(8):
        atoms = molecule("CH3OH")
        atoms.rattle(0.05, seed=k)
        atoms.rotate(40 * k, [1, k, 2])
        atoms.calc = EMT()
        atoms.calc = SinglePointCalculator(atoms, energy=atoms.get_potential_energy(), forces=-atoms.get_forces())
        frames.append(atoms)
    assert "forces.sign -1" in notes_of(frames)


@pytest.mark.parametrize("kind", ["fixed atom", "changing cell"])
def test_gradients_are_noticed_in_slabs_and_at_constant_pressure(kind):
    frames = copper()
    for k, atoms in enumerate(frames):
        if kind == "fixed atom":
            atoms.positions[0] = 0
        else:
            atoms.set_cell(atoms.cell * (1 + 1e-4 * (k % 3 + k)), scale_atoms=True)
        atoms.calc = EMT()
        results = {"energy": atoms.get_potential_energy(), "forces": -atoms.get_forces(), "stress": atoms.get_stress()}
        if kind == "fixed atom":
            results["forces"][0] = np.nan
        atoms.calc = SinglePointCalculator(atoms, **results)
    assert "forces.sign -1" in (notes := notes_of(frames)) and "stress" not in notes


def test_a_coarse_scan_of_a_steep_wall_raises_no_alarm():
    frames = [ase.Atoms("Ne2", [[0, 0, 0], [r, 0, 0]]) for r in np.arange(1.0, 3.5, 0.5)]
    for atoms in frames:
        energy = 100 * np.exp(-4.5 * atoms.positions[1, 0])
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=4.5 * energy * np.outer([-1, 1], [1, 0, 0]))
    assert "work of" not in notes_of(frames)


def test_a_virial_under_other_names_and_units():
    frames, others = copper(), []
    for atoms in frames:
        others.append(atoms.copy())
        others[-1].info["REF_virial"] = -atoms.get_stress(voigt=False) * atoms.get_volume()
    assert read([frames[0], others[1]])[1].get_stress() == pytest.approx(frames[1].get_stress())
    others[0].info = {"virial": 1000 * others[0].info["REF_virial"]}
    assert not notes_of(others[0], properties={"stress": {"unit": "meV"}})


def test_an_option_that_does_not_apply_is_reported():
    frames = copper()
    frames[0].info["converted_from"] = "VASP"
    assert "do not apply" in notes_of(frames, properties={"forces": {"sign": -1}})


@pytest.mark.parametrize("task", ["zuo_si", "zuo_mo", "acac", "sio2", "fcc_iron", "carbon_chain", "ion_pair"])
def test_sound_data_raise_no_contradiction(shared, task):
    notes = notes_of(shared / "bench" / task / "train.xyz")
    assert not any(word in notes for word in ("work of", "slope", "all zero", "virial"))


@pytest.mark.slow
def test_training_warns_and_remembers_the_sign(capsys, tmp_path):
    frames = copper(strained=True, stress=-1)
    train(train=frames, **SMALL | {"quiet": False}, out=None)
    assert "stress.sign" in "".join(capsys.readouterr().out.split())
    run = train(train=frames, **SMALL, out=tmp_path, properties={"stress": {"sign": -1}})
    errors = evaluate(tmp_path, frames)["stress"]
    assert errors["rmse"] < 0.05 * errors["spread"]
    assert evaluate(run.model, copper(strained=True), {"stress": {"sign": 1}})["stress"] == pytest.approx(errors)


def test_a_stress_against_its_virial_and_labels_of_zero():
    frames = copper(strained=True)
    for atoms in frames:
        atoms.info["virial"] = -atoms.get_stress(voigt=False) * atoms.get_volume()
    assert not notes_of(frames)
    frames[3].info["virial"] *= -1
    assert "frame 3: its virial" in notes_of(frames)
    assert "energy are all zero" in notes_of(copper(energy=0))


@pytest.mark.slow
def test_files_with_different_spellings_mix(tmp_path):
    frames = copper()
    ase.io.write(tmp_path / "a.xyz", frames[:4])
    others = [atoms.copy() for atoms in frames[4:]]
    for atoms, labelled in zip(others, frames[4:], strict=True):
        virial = -labelled.get_stress(voigt=False) * atoms.get_volume()
        atoms.info = {"Energy": labelled.get_potential_energy(), "Virial": virial.ravel()}
        atoms.arrays["force"] = labelled.get_forces()
    ase.io.write(tmp_path / "b.xyz", others)
    files = [tmp_path / "a.xyz", tmp_path / "b.xyz"]

    run = train(train=files, **SMALL, out=tmp_path / "run")
    again = train(read_config(tmp_path / "run" / "config.yaml"), out=None, quiet=True)
    for errors in (run.metrics["train"], again.metrics["train"], evaluate(run.model, files)):
        assert {name: error["count"] for name, error in errors.items()} == {"energy": 8, "forces": 96, "stress": 72}
    assert read(files)[-1].get_stress() == pytest.approx(frames[-1].get_stress())
    others[0].info["REF_energy"] = 1.0
    with pytest.raises(ValueError, match="could be any of the keys Energy, REF_energy"):
        read(others)


@pytest.mark.slow
def test_a_cell_is_supplied_where_there_is_none(tmp_path):
    frames, bare = copper(), []
    for atoms in frames:
        bare.append(ase.Atoms(atoms.numbers, atoms.positions))
        bare[-1].calc = SinglePointCalculator(bare[-1], energy=atoms.get_potential_energy(), forces=atoms.get_forces())
    ase.io.write(path := tmp_path / "bare.xyz", bare)
    options = f"--train {path} --out {tmp_path}/run --model.max_degree 5 4 --model.cutoff 4 --quiet --cell 3.6 3.6 3.6"
    assert not main(["train", *options.split()])
    assert evaluate(tmp_path / "run", bare, cell=3.6) == evaluate(tmp_path / "run", read(bare, cell=np.eye(3) * 3.6))
    errors = evaluate(tmp_path / "run", frames)["forces"]
    assert errors["rmse"] < 0.05 * errors["spread"] and not bare[0].pbc.any() and not bare[0].cell.any()
    for cell in ([1, 2], [3, 3, -3], [3, 3, 3, 10, 10, 170], np.ones(9)):
        with pytest.raises(ValueError, match="cell is"):
            read(bare, cell=cell)


def test_spectra_take_the_files_time_step_and_refuse_gaps(tmp_path, capsys):
    frames = []
    for k in range(20):
        frames.append(molecule("H2O"))
        frames[-1].positions[0, 2] += 0.01 * np.sin(k)
        frames[-1].info["time_fs"] = 2.0 * k
    torchace.save(small_model(), tmp_path / "model.pt")
    command = f"spectra {tmp_path}/model.pt {tmp_path}/run.xyz --out {tmp_path}/ir.csv --temperature 300".split()
    ase.io.write(tmp_path / "run.xyz", frames)
    assert not main(command)
    highest = np.loadtxt(tmp_path / "ir.csv", delimiter=",", skiprows=1)[-1, 0]
    assert highest == pytest.approx(1 / (2 * 2e-15 * units._c * 100), rel=1e-5)
    assert main([*command, "--timestep", "1"]) and "2 fs apart" in capsys.readouterr().err
    ase.io.write(tmp_path / "run.xyz", frames[:9] + frames[10:])
    assert main(command) and "unevenly spaced" in capsys.readouterr().err
