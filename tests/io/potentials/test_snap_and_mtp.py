"""SNAP against LAMMPS, and MTP against MLIP-2's output and against its definition."""

import re

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list
from ase.stress import full_3x3_to_voigt_6_stress
from helpers import alloy, assert_same, lammps_setup
from potential_files import RADIAL, TIMES, mtp_text, write_snap

import torchace
from torchace.nn import SphericalHarmonics, cartesian_to_spherical


def assert_equals_lammps(lammps, path):
    model = torchace.convert(path)
    atoms = alloy(model.elements, a=3.7)
    snap = f"pair_coeff * * {path} {path.with_suffix('.snapparam')} {' '.join(model.elements)}"
    lammps.commands_list([*lammps_setup(atoms, model.elements), "pair_style snap", snap])
    lammps.commands_list(["thermo_style custom pe pxx pyy pzz pyz pxz pxy", "run 0"])
    results = model.predict(atoms)
    assert_same(results["energy"], lammps.get_thermo("pe"), path.name, tolerance=1e-8)
    assert_same(results["forces"], lammps.numpy.extract_atom("f")[: len(atoms)], path.name, tolerance=1e-8)
    pressure = np.array([lammps.get_thermo(f"p{axes}") for axes in ("xx", "yy", "zz", "yz", "xz", "xy")])
    assert_same(full_3x3_to_voigt_6_stress(results["stress"]), -pressure / 1.6021765e6, path.name, tolerance=1e-8)


@pytest.mark.slow
def test_every_snap_potential_of_lammps(lammps, lammps_potentials):
    paths = [path for path in sorted(lammps_potentials.glob("*.snapcoeff")) if not path.name.startswith("InP")]
    assert len(paths) > 15
    for path in paths:
        assert_equals_lammps(lammps, path)
    with pytest.raises(ValueError, match=r"InP_JCPA2020\.snapparam: 'chemflag' is not supported"):
        torchace.convert(lammps_potentials / "InP_JCPA2020.snapcoeff")


@pytest.mark.parametrize(
    "options",
    [
        "",
        "switchflag 0, bzeroflag 0",
        "rmin0 0.9, rfac0 0.8",
        "rmin0 2.6",
        "bnormflag 1",
        "quadraticflag 1, bzeroflag 1",
    ],
)
def test_every_option_of_snap(lammps, options, tmp_path):
    assert_equals_lammps(lammps, write_snap(tmp_path, options))


def read_cfg(path, elements):
    """(atoms, energy, forces, virial) of each configuration."""

    def table(block, title, lines):
        found = re.search(rf"{title}.*\n((?:.*\n){{{lines}}})", block)
        return found and np.array([line.split() for line in found[1].splitlines()], dtype=float)

    for block in path.read_text().split("BEGIN_CFG")[1:]:
        rows, cell = table(block, "AtomData", int(table(block, "Size", 1)[0, 0])), table(block, "Supercell", 3)
        atoms = Atoms([elements[int(k)] for k in rows[:, 1]], rows[:, 2:5], cell=cell, pbc=cell is not None)
        yield atoms, table(block, "Energy", 1)[0, 0], rows[:, 5:8], table(block, "PlusStress", 1)[0]


@pytest.mark.parametrize(
    ("name", "elements"),
    [("cubic_10", ["Cu"]), ("hydrogen_02", ["H"]), ("methane_06", ["C", "H"]), ("methane_10", ["C", "H"])],
)
def test_mtp_to_the_printed_digits(shared, name, elements):
    folder = shared / "potentials" / "mtp"
    model = torchace.convert(folder / f"{name}.mtp", elements)
    for atoms, energy, forces, virial in read_cfg(folder / f"{name}.cfg", elements):
        results = model.predict(atoms)
        assert results["energy"] == pytest.approx(energy, rel=1e-12, abs=1e-12)
        np.testing.assert_allclose(results["forces"], forces, rtol=0, atol=5.1e-7)
        if atoms.pbc.any():
            stress = full_3x3_to_voigt_6_stress(results["stress"])
            np.testing.assert_allclose(-stress * atoms.get_volume(), virial, rtol=0, atol=5.1e-6)


# Moments 13 to 15 are M_2 M_1, 16 is M_1 M_2 M_1, and 17 is that times M_0.

TIMES += [*((13 + a, 1 + a, 1, 16) for a in range(3)), (0, 16, 2, 17)]


def test_an_mtp_of_three_species_against_its_moment_tensors(tmp_path):
    (tmp_path / "made.mtp").write_text(mtp_text())
    elements = ["Ni", "Al", "Ti"]
    atoms = alloy(elements)
    types = np.array([elements.index(symbol) for symbol in atoms.symbols])
    M0, M1, M2 = np.zeros(8), np.zeros((8, 3)), np.zeros((8, 3, 3))
    for i, j, r, bond in zip(*neighbor_list("ijdD", atoms, 4.5), strict=True):
        f = 0.3 * (r - 4.5) ** 2 * np.polynomial.chebyshev.chebval((2 * r - 5.7) / 3.3, RADIAL[types[i], types[j]].T)
        M0[i], M1[i], M2[i] = M0[i] + f[0], M1[i] + f[1] * bond / r, M2[i] + f[0] * np.outer(bond, bond) / r**2
    expected = types + 1 + 0.5 * M0 + (0.25 * M0 - 0.25) * np.einsum("ia,iab,ib->i", M1, M2, M1)
    assert_same(torchace.convert(tmp_path / "made.mtp", elements).predict(atoms)["energies"], expected)
    with pytest.raises(ValueError, match="give 3 distinct chemical symbols with --elements"):
        torchace.convert(tmp_path / "made.mtp")


@pytest.mark.parametrize("order", range(7))
def test_tensor_powers_of_a_unit_vector_in_harmonics(order):
    direction = torch.nn.functional.normalize(torch.tensor([0.3, -0.8, 0.5], dtype=torch.float64), dim=0)
    power = torch.ones((), dtype=torch.float64)
    for _ in range(order):
        power = power[..., None] * direction
    assert_same(cartesian_to_spherical(order) @ SphericalHarmonics(order)(direction[None])[0], power)
