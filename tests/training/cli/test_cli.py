"""The commands, as a user runs them."""

import json
import re
import subprocess
import sys

import ase.io
import numpy as np
import pytest
import torch
from helpers import assert_same, crystal, labelled, model_of, molecule, small_model

import torchace
from torchace_training import read_config
from torchace_training.cli import main


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def trained(tmp_path_factory, example):
    out = tmp_path_factory.mktemp("run")
    data = "--train", example / "train.xyz", "--test", example / "test.xyz"
    assert run("train", *data, "--basis.size", 600, "--out", out) == 0
    return out


@pytest.mark.slow
def test_train_fits_every_labelled_built_in(trained):
    errors = json.loads((trained / "metrics.json").read_text())["test"]
    assert list(errors) == ["energy", "forces", "dipole", "polarizability"]
    assert all(target["rmse"] < 0.03 * target["spread"] for target in errors.values())


@pytest.mark.slow
def test_the_report_is_self_contained_with_a_plot_for_each_irrep(trained):
    report = (trained / "report.html").read_text(encoding="utf-8")
    plots = re.findall(r'<img alt="([^"]*)" src="data:image/png', report)
    assert plots == ["energy, 0e", "forces, 1o", "dipole, 1o", "polarizability, 0e", "polarizability, 2e", "dimers"]
    assert not re.search(r'(src|href)="(?!data:)', report)


@pytest.mark.slow
def test_the_resolved_config_repeats_the_run(trained, tmp_path):
    assert read_config(trained / "config.yaml").model == torchace.load(trained / "model.pt").config
    assert run("train", trained / "config.yaml", "--out", tmp_path) == 0
    for first, second in zip(*(torchace.load(f / "model.pt").parameters() for f in (trained, tmp_path)), strict=True):
        assert_same(second, first)


def test_evaluate_agrees_with_the_calculator(trained, example, capsys):
    assert run("evaluate", trained / "model.pt", example / "test.xyz", "--json") == 0
    reported, calculator = json.loads(capsys.readouterr().out), torchace.ACECalculator(trained / "model.pt")
    frames = ase.io.read(example / "test.xyz", ":")
    energies = [(calculator.get_potential_energy(atoms) - atoms.get_potential_energy()) / 4 for atoms in frames]
    dipoles = [calculator.get_dipole_moment(atoms) - atoms.get_dipole_moment() for atoms in frames]
    assert reported["energy"]["mae"] == pytest.approx(np.abs(energies).mean(), rel=1e-5)
    assert reported["dipole"]["rmse"] == pytest.approx(np.sqrt(np.square(dipoles).mean()), rel=1e-5)


@pytest.mark.slow
def test_evaluate_reads_labels_as_training_did(example, tmp_path, capsys):
    frames = ase.io.read(example / "test.xyz", ":")
    for atoms in frames:
        atoms.info["<b>d"] = atoms.calc.results.pop("dipole") / ase.units.Debye
    ase.io.write(data := tmp_path / "debye.xyz", frames)
    options = "--targets dipole --properties.dipole.key <b>d --properties.dipole.unit Debye --basis.size 100 --quiet"
    assert run("train", "--train", data, "--out", tmp_path, *options.split()) == 0
    assert "<b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")

    errors = []
    for arguments in (
        [data, "--properties.dipole.key", "<b>d"],
        [example / "test.xyz", "--properties.dipole.unit", "eA"],
    ):
        assert run("evaluate", tmp_path / "model.pt", *arguments, "--json") == 0
        errors.append(json.loads(capsys.readouterr().out)["dipole"]["rmse"])
    assert errors[0] == pytest.approx(errors[1]) and errors[0] < 0.01
    assert run("evaluate", tmp_path / "model.pt", example / "test.xyz") == 1
    assert "in a unit that is not known" in capsys.readouterr().err


def test_predictions_and_labels_all_read_back_in_ase(tmp_path):
    model = model_of("tensors")
    torchace.save(model, tmp_path / "model.pt")
    names = ["energy", "forces", "dipole", "polarizability", "shielding", "born_effective_charges"]
    ase.io.write(
        tmp_path / "in.xyz",
        labelled([molecule()], model, names, 1) + labelled([crystal()], model, [*names, "stress"], 1),
    )
    assert run("predict", tmp_path / "model.pt", tmp_path / "in.xyz", "--out", tmp_path / "out.xyz") == 0

    def entries(atoms):
        return {**atoms.info, **atoms.arrays, **atoms.calc.results}

    for before, after in zip(*(ase.io.read(tmp_path / name, ":") for name in ("in.xyz", "out.xyz")), strict=True):
        calculator, found = torchace.ACECalculator(model), entries(after)
        for name in set(model.properties) - ({"stress"} if not before.pbc.any() else set()):
            np.testing.assert_allclose(
                np.ravel(found[name]), np.ravel(calculator.get_property(name, before)), atol=1e-8
            )
        for name, label in entries(before).items():
            np.testing.assert_allclose(
                found[f"reference_{name}" if name in model.properties else name], label, atol=1e-8
            )


@pytest.mark.slow
def test_export(trained, tmp_path):
    assert run("export", trained / "model.pt", "--format", "torchscript", "--out", tmp_path / "model.ts") == 0
    assert torch.jit.load(tmp_path / "model.ts").cutoff == 5.0


def test_inspect(trained, example, capsys):
    assert run("inspect", example / "test.xyz") == run("inspect", trained / "model.pt") == 0
    shown = capsys.readouterr().out
    for pattern in (
        r"frames: +50",
        r"H \(100\)",
        r"forces +50 +atoms × 3",
        r"cutoff: +5 Å",
        r"polarizability +structure +ij=ji",
    ):
        assert re.search(pattern, shown)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train", "no training data"),
        ("train --train missing.xyz", "missing.xyz does not exist"),
        ("train --train {data} --targets stress", "Keys found: dipole, energy, forces, method, polarizability"),
        ("train --train {data} --out {run}", "already holds a run"),
        ("train --train {data} --out {data}/run", "not a writable folder"),
        ("train --train {data} --test {iron}", "iron.xyz, frame 0: unknown element Fe"),
        ("train --train {data} {cut}", "cut.xyz, frame 1"),
        ("train --train {data} --model.max_degree 30 30 30 30", "lower"),
        ("train {data}", "a data file goes after --train"),
        ("evaluate {data} {data}", "not a torchace model"),
        ("evaluate {run}/model.pt {iron}", "unknown element Fe"),
        ("predict {run}/model.pt {data} --out out.traj", "must end in .xyz"),
        ("export {run}/model.pt --out {iron}", "no name for a torchscript file"),
        ("train --train {data} --out", "--out needs a value"),
        ("train --train {data} --model.cutoff 0.5", "no atom has a neighbour within"),
        ("train {run}/config.yaml --basis.size 50", "states them all"),
        ("train --train {data} --initial {run} --model.cutoff 3", "keeps the basis"),
        ("train --train {data} --model.embedding sqrt --solver direct", "cannot fit a nonlinear"),
        ("convert a.snapcoeff --out a.snapparam", "no name for a model file"),
        ("convert {data} --out model.pt", "cannot tell the format"),
        ("export {run}/model.pt --out {run}/model.pt", "would overwrite the model"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing_behind(line, message, trained, example, tmp_path, monkeypatch, capsys):
    files = {"data": example / "test.xyz", "run": trained, "iron": tmp_path / "iron.xyz", "cut": tmp_path / "cut.xyz"}
    lines = files["data"].read_text().splitlines(keepends=True)
    files["iron"].write_text("".join(lines[:6]).replace("\nO ", "\nFe "))
    files["cut"].write_text("".join(lines[:10]))
    monkeypatch.chdir(tmp_path)
    assert run(*(word.format(**files) for word in line.split())) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert {path.name for path in tmp_path.iterdir()} == {"iron.xyz", "cut.xyz"}


def test_convert_replaces_a_converted_model_but_no_trained_one(trained, tmp_path, capsys):
    torchace.export(small_model(["energy"], (2,)), tmp_path / "a.yace", "yace")
    for _ in range(2):
        assert run("convert", tmp_path / "a.yace", "--out", tmp_path / "a.pt") == 0
    tuned = torchace.load(tmp_path / "a.pt")
    tuned.metadata["labels"] = torchace.load(trained).metadata["labels"]
    torchace.save(tuned, tmp_path / "a.pt")
    for path in (tmp_path / "a.pt", trained / "model.pt"):
        assert run("convert", tmp_path / "a.yace", "--out", path) == 1
        assert "is not a model from torchace convert" in capsys.readouterr().err


@pytest.mark.slow
def test_real_data_of_a_cation(shared, tmp_path):
    task = shared / "bench" / "water_zundel"
    options = "--targets", "dipole", "polarizability", "--basis.size", 500, "--out", tmp_path
    assert run("train", "--train", task / "train.xyz", *options) == 0
    score = [sys.executable, shared / "bench" / "score.py", tmp_path / "model.pt", task / "test.xyz", *options[1:3]]
    errors = json.loads(subprocess.check_output(score))
    # What MACE reaches on this split in twenty minutes.
    assert errors["dipole"]["rmse"] < 0.0083 and errors["polarizability"]["rmse"] < 0.00062


def test_each_command_counts_a_term(trained, example, tmp_path, capsys):
    (tmp_path / "shift.py").write_text(
        "import torchace\n"
        "class Shift(torchace.Term):\n"
        "    cutoff = 1.0\n"
        "    def forward(self, graph):\n"
        "        return {'energies': 2 + 0 * graph.positions[:, 0]}\n"
    )
    term, data, out = ("--term", f"{tmp_path}/shift.py:Shift"), tmp_path / "few.xyz", tmp_path / "out.xyz"
    ase.io.write(data, frames := ase.io.read(example / "test.xyz", ":3"))
    assert run("evaluate", *term, trained, data, "--json") == 0
    assert json.loads(capsys.readouterr().out)["energy"]["mae"] == pytest.approx(2, abs=0.01)
    assert run("predict", trained, data, "--out", out, *term) == 0
    assert ase.io.read(out).get_potential_energy() == pytest.approx(frames[-1].get_potential_energy() + 8, abs=0.04)

    torchace.save(torchace.load(trained, term[1]), model := tmp_path / "shifted.pt")
    select = "select", model, data, "--count", 1, "--out", tmp_path / "next.xyz"
    assert run(*select) == 1 and "Shift" in capsys.readouterr().err
    assert run(*select, *term) == run("inspect", model, *term) == 0
    assert run("export", model, "--out", tmp_path / "a.yace", *term) == 1
    assert "would leave out your terms" in capsys.readouterr().err
