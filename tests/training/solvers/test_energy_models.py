"""Embeddings, the repulsive core, and fine-tuning."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from hamiltonians import relative_error, with_labels
from helpers import alloy, assert_same, labelled, lammps_setup
from potential_files import assert_agree, mtp_text, write_snap, yace_text

import torchace
from torchace_training import evaluate, train

pytestmark = pytest.mark.slow


def finnis_sinclair(i, j, bonds, _):
    """E = ½ Σ V(r) - A Σ_i √(Σ_j (r - d)²), the form of Finnis and Sinclair's potentials."""
    r = bonds.norm(dim=1)
    density = torch.zeros(int(i.max()) + 1, dtype=r.dtype).index_add(0, i, (r - 3.5) ** 2)
    return ((r - 3.5) ** 2 * (1.2 - 0.35 * r)).sum() / 2 - 1.8 * density.sqrt().sum()


def metal(seed):
    random = np.random.default_rng(seed)
    atoms = bulk("Fe", a=random.uniform(2.5, 3.6), cubic=True) * (2, 2, 1)
    atoms.rattle(0.12, seed=seed)
    atoms.set_initial_charges(np.zeros(8))
    return with_labels(atoms, finnis_sinclair, "initial_charges")


@pytest.mark.parametrize(
    ("embedding", "solver", "epochs", "error"),
    [("sqrt", "lbfgs", 12, 1e-3), ("network", "lbfgs", 12, 1e-2), ("network", "adam", 30, 0.15)],
)
def test_a_finnis_sinclair_potential_is_recovered_from_pair_densities(embedding, solver, epochs, error):
    frames, model = [metal(seed) for seed in range(50)], {"cutoff": 3.5, "max_degree": [7]}
    options = {"train": frames[:40], "targets": ["energy", "forces"], "out": None, "quiet": True}
    linear = train(model=model, **options).model
    nonlinear = train(
        model=model | {"embedding": embedding}, solver=solver, descent={"max_epochs": epochs}, **options
    ).model
    assert relative_error(nonlinear, frames[40:], "forces") < error < relative_error(linear, frames[40:], "forces") / 3
    assert relative_error(nonlinear, frames[40:], "energy") < error


@pytest.fixture(scope="module")
def formaldehyde(example):
    options = {"targets": ["energy", "forces"], "basis": {"size": 900}, "out": None, "quiet": True}
    return train(train=example / "train.xyz", **options).model


@pytest.mark.parametrize("pair", [(0, 1), (1, 2), (2, 3), (0, 2)], ids=["O-C", "C-H", "H-H", "O-H"])
def test_by_default_there_is_no_hole(formaldehyde, example, pair):
    atoms = ase.io.read(example / "test.xyz")
    start, energies = formaldehyde.predict(atoms)["energy"], []
    for distance in np.linspace(0.9 * atoms.get_distance(*pair), 0.1, 40):
        atoms.set_distance(*pair, distance)
        energies.append(formaldehyde.predict(atoms, ["energy"])["energy"] - start)
    assert min(energies) > -0.5 and energies[-1] > 50


def test_deep_in_the_core_the_energy_is_zbl(formaldehyde, lammps):
    atoms = Atoms("CO", [[1, 1, 1], [1, 1, 1.4]], cell=[20, 20, 20], pbc=True)
    lammps.commands_list(
        [
            *lammps_setup(atoms, ["C", "O"]),
            "pair_style zbl 4.5 5.0",
            "pair_coeff 1 1 6 6",
            "pair_coeff 2 2 8 8",
            "run 0",
        ]
    )
    apart = sum(formaldehyde.predict(Atoms(symbol))["energy"] for symbol in "CO")
    assert_same(formaldehyde.predict(atoms)["energy"] - apart, lammps.get_thermo("pe"))


def test_a_default_model_exports_to_pace(formaldehyde, example, pace, tmp_path):
    torchace.export(formaldehyde, tmp_path / "model.yace", "yace")
    atoms = ase.io.read(example / "test.xyz")
    for distance in (1.2, 0.8, 0.5):
        atoms.set_distance(0, 1, distance)
        assert_agree(formaldehyde, pace(str(tmp_path / "model.yace")), atoms.copy())


@pytest.mark.parametrize("kind", ["yace", "snap", "quadratic snap", "mtp"])
def test_a_converted_potential_exports_and_can_be_fine_tuned(kind, tmp_path):
    (tmp_path / "made.yace").write_text(yace_text(core="distance", embedding="FinnisSinclairShiftedScaled"))
    (tmp_path / "made.mtp").write_text(mtp_text())
    snap = write_snap(tmp_path, "quadraticflag 1" * ("quadratic" in kind), twojmax=2)
    model = torchace.convert(
        snap if "snap" in kind else tmp_path / f"made.{kind}", ["Ni", "Al", "Ti"] if kind == "mtp" else None
    )
    torchace.save(model, tmp_path / "converted.pt")

    torchace.export(model, tmp_path / "model.ts")
    graph = model.graph(alloy(model.elements))
    exported = torch.jit.load(tmp_path / "model.ts")({name: getattr(graph, name) for name in graph._fields[:-1]})
    assert_same(exported["forces"], model(graph)["forces"])

    for weight in model.parameters():
        weight.data *= 1.05
    frames = labelled([alloy(model.elements, seed=seed) for seed in range(24)], model, ["energy", "forces"])
    before = evaluate(tmp_path / "converted.pt", frames[20:])
    run = train(
        train=frames[:20],
        test=frames[20:],
        initial=tmp_path / "converted.pt",
        descent={"max_epochs": 8},
        out=tmp_path,
        quiet=True,
    )
    assert torchace.load(tmp_path).tables.core == model.tables.core
    for name, errors in run.metrics["test"].items():
        assert errors["rmse"] < before[name]["rmse"] / 10


def test_fine_tuning_keeps_the_reference_energies_and_knows_the_core(formaldehyde, example, tmp_path):
    torchace.save(formaldehyde, tmp_path / "model.pt")
    frames = ase.io.read(example / "test.xyz", ":20")
    options = {"train": frames, "initial": tmp_path / "model.pt", "out": None, "quiet": True}
    tuned = train(**options).model
    for symbol in "HCO":
        assert abs(tuned.predict(Atoms(symbol))["energy"] - formaldehyde.predict(Atoms(symbol))["energy"]) < 1e-3

    frames[0].set_distance(0, 1, 0.8)
    with pytest.raises(ValueError, match=r"C-O at 0.80 Å, which is inside the model's core"):
        train(solver="direct", **options)
