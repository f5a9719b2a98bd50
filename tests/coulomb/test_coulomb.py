"""Coulomb sums against exact constants, against LAMMPS, and against each other."""

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.build import bulk
from helpers import alloy, assert_same, crystal, dressed, lammps_setup, model_of, molecule, slab

from torchace import ACE, ModelConfig
from torchace.coulomb import charges
from torchace.coulomb.ewald import COULOMB
from torchace.coulomb.mesh import Mesh


def point_charges(fixed, cutoff=4.0, width=0.15):
    config = ModelConfig(
        tuple(fixed), cutoff, max_degree=(1,), electrostatics="fixed", fixed_charges=fixed, charge_width=width
    )
    return ACE(config, ["energy"])


@pytest.fixture
def on_mesh(monkeypatch):
    """Calls a function with a mesh for every structure."""

    def call(function):
        prepared, prepare = [], Mesh.prepare
        with monkeypatch.context() as patch:
            patch.setattr(charges, "FEW_ATOMS", 0)
            patch.setattr(charges, "POINTS_PER_PAIR_IN_CELL", np.inf)
            patch.setattr(charges, "POINTS_PER_PAIR_IN_VACUUM", np.inf)
            patch.setattr(Mesh, "prepare", lambda mesh: prepared.append(mesh) or prepare(mesh))
            result = function()
        assert prepared
        return result

    return call


@pytest.mark.parametrize(("lattice", "constant"), [("rocksalt", 1.747564594633), ("cesiumchloride", 1.762674773071)])
@pytest.mark.parametrize("repeats", [1, 4], ids=["ewald", "mesh"])
def test_madelung_constants(lattice, constant, repeats):
    atoms = bulk("NaCl", lattice, a=5.0) * repeats
    nearest = np.sort(atoms.get_distances(0, range(1, len(atoms)), mic=True))[0]
    energy = point_charges({"Na": 1, "Cl": -1}, cutoff=5.5).predict(atoms)["energy"]
    assert -2 * energy / len(atoms) * nearest / COULOMB == pytest.approx(constant, abs=1e-11 if repeats == 1 else 1e-6)


def test_a_plane_of_alternating_charges():
    square = Atoms("NaClClNa", [[0, 0, 0], [2, 0, 0], [0, 2, 0], [2, 2, 0]], cell=[4, 4, 0], pbc=(True, True, False))
    assert -point_charges({"Na": 1, "Cl": -1}).predict(square)["energy"] / COULOMB == pytest.approx(1.6155426267)


@pytest.mark.parametrize("total", [0.0, 2.0], ids=["neutral", "charged"])
@pytest.mark.parametrize("repeats", [1, (1, 3, 3)], ids=["ewald", "mesh"])
def test_against_the_ewald_sum_of_lammps(total, repeats, lammps):
    fixed = {"Na": 0.8 + total / 4, "Cl": -0.8}
    atoms = alloy(["Na", "Cl"], a=5.0) * repeats
    atoms.info["total_charge"] = sum(fixed[symbol] for symbol in atoms.symbols)
    lammps.commands_list(lammps_setup(atoms, ["Na", "Cl"], "charge"))
    lammps.commands_list([f"set type {k + 1} charge {q}" for k, q in enumerate(fixed.values())])
    lammps.commands_list(
        ["pair_style coul/long 9", "pair_coeff * *", "pair_modify table 0", "kspace_style ewald 1e-12"]
    )
    lammps.commands_list(["kspace_modify gewald 0.45", "thermo_style custom pe pxx pyy pzz pyz pxz pxy", "run 0"])

    found = point_charges(fixed, cutoff=5.0).predict(atoms)
    assert_same(found["energy"], lammps.get_thermo("pe"), tolerance=1e-5)
    assert_same(found["forces"], lammps.numpy.extract_atom("f")[: len(atoms)], tolerance=1e-5)
    pressure = np.array([lammps.get_thermo(name) for name in ("pxx", "pyy", "pzz", "pyz", "pxz", "pxy")])
    background = -np.pi * COULOMB * (atoms.info["total_charge"] / 0.45 / atoms.get_volume()) ** 2 / 2
    pressure[:3] += background / units.bar  # LAMMPS has that in its energy, but not in its virial.
    assert_same(found["stress"].flat[[0, 4, 8, 5, 2, 1]], -pressure * units.bar, tolerance=1e-5)


@pytest.mark.parametrize("kind", ["learned charges, spins", "equilibrated charges, a layer"])
def test_a_molecule_in_a_growing_box_tends_to_the_free_one(kind):
    """As 1/L³ if it is neutral. An ion has the Madelung energy of its lattice too."""
    model = model_of(kind)
    for charge in (0, 1):
        atoms = dressed(model, molecule(charge=charge))
        free, errors = model.predict(atoms)["energy"], []
        for length in (30, 60, 120):
            atoms.cell, atoms.pbc = [length] * 3, True
            errors.append(model.predict(atoms)["energy"] + 2.8372974795 * COULOMB * charge**2 / (2 * length) - free)
        assert np.divide(errors[:-1], errors[1:]) == pytest.approx([8, 8], rel=0.05)


def test_a_charged_slab_has_the_field_of_a_plane():
    model = point_charges({"Na": 1})
    plane = Atoms("Na2", [[0, 0, 0], [1, 1, 20]], cell=[3, 4, 0], pbc=(True, True, False), info={"total_charge": 2})
    assert_same(model.predict(plane)["forces"][1], [0, 0, 2 * np.pi * COULOMB / 12])


@pytest.mark.parametrize("kind", ["learned charges, spins", "equilibrated charges, a layer"])
@pytest.mark.parametrize("make", [molecule, crystal, slab])
def test_the_mesh_equals_the_exact_sum(kind, make, on_mesh):
    model = model_of(kind)
    atoms = dressed(model, make())
    atoms.info["total_charge"] = 1
    names = [name for name in model.properties if name != "stress" or atoms.pbc.any()]
    for asked in (names, ["forces", *(name for name in model.on_request if name != "hessian")]):
        found = on_mesh(lambda asked=asked: model.predict(atoms, asked))
        for name, value in model.predict(atoms, asked).items():
            assert_same(found[name], value, name, tolerance=2e-5)


def test_forces_on_a_mesh_are_the_exact_slope_of_its_energy(on_mesh):
    model, atoms = model_of("equilibrated charges, a layer"), crystal()
    direction = np.random.default_rng(0).normal(size=(4, 3))
    moved = [Atoms(atoms.numbers, atoms.positions + s * direction, cell=atoms.cell, pbc=True) for s in (1e-5, -1e-5)]
    ends = [on_mesh(lambda x=x: model.predict(x)["energy"]) for x in moved]
    slope = -np.vdot(on_mesh(lambda: model.predict(atoms)["forces"]), direction)
    assert_same(slope, (ends[0] - ends[1]) / 2e-5, tolerance=1e-6)


def test_single_precision():
    model, atoms = point_charges({"Na": 1, "Cl": -1}), alloy(["Na", "Cl"], a=5.0) * (1, 3, 3)
    expected = model.predict(atoms)["forces"]
    with torch.no_grad():
        assert_same(model.float().predict(atoms)["forces"], expected, tolerance=1e-3)


def test_a_wire_is_refused():
    with pytest.raises(ValueError, match="no sum for a wire"):
        point_charges({"H": 0.5, "O": -0.5}).predict(crystal(pbc=(False, False, True)))


@pytest.mark.parametrize("pbc", [False, (True, True, False), True], ids=["cluster", "slab", "box"])
def test_many_ions_in_a_vacuum_take_a_small_mesh(pbc, monkeypatch):
    """Its charges are widened, and corrected on a neighbour list that reaches beyond the cutoff."""
    model, atoms = point_charges({"Na": 1, "Cl": -1}, width=0.5), bulk("NaCl", "rocksalt", a=5.6, cubic=True) * 3
    monkeypatch.setattr("torchace.coulomb.mesh.MANY_ATOMS", 100)
    monkeypatch.setattr(charges, "POINTS_PER_PAIR_IN_VACUUM", np.inf)  # So few ions would take the plain sum.
    atoms.rattle(0.1)
    atoms.set_cell([45, 45, 45])
    atoms.pbc = pbc
    meshes, prepare = [], Mesh.prepare
    monkeypatch.setattr(Mesh, "prepare", lambda mesh: meshes.append(mesh) or prepare(mesh))
    found = model.predict(atoms)
    assert [np.prod(mesh.shape) < 2000 * len(atoms) for mesh in meshes] == [True]
    monkeypatch.setattr(charges, "FEW_ATOMS", np.inf)
    for name, expected in model.predict(atoms, ["energy", "forces"] + ["stress"] * (pbc is True)).items():
        assert_same(found[name], expected, name, tolerance=2e-5)
