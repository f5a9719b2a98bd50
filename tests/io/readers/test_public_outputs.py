"""Public files of other codes, against the values in the README beside them."""

import json

import numpy as np
import pytest
from ase import units
from reading_checks import labels_of, read_noting

from torchace.io.frames import read_frames
from torchace_training import predict, read, train
from torchace_training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRYPTOPHAN = {"dipole": [-0.25140, 0.19877, -0.46460], "polarizability": [0.97882]}

ROWS = {
    "dp_dipole_sel": (6, {"atomic_dipole": [0.2366, -0.098952, 0.130238, np.nan]}),
    "gpumd_observer0.xyz": (4, {"stress": [-0.413001, -0.373293, -0.311097]}),
    "fitsnap_Ta_volume.xyz": (21, {"stress": [0.197114]}),
    "fitsnap_Ta.xyz": (9, {"stress": [-0.030245]}),
    "ipi_h2o_bohr.positions_0.xyz": (11, {"positions": [2.000004, 1.809098, 1.999999]}),
    "cp2k/water-pos-1.xyz": (6, {"energy": [-30008.13885], "forces": [0.82062, 0.74652, -1.28209]}),
    "g16_Trp_polar.log": (1, TRYPTOPHAN),
    "orca5_Trp_polar.out": (1, TRYPTOPHAN),
    "OUTCAR.lepsilon.xz": (1, {"born_effective_charges": [2.54988, -0.38491], "dielectric_tensor": [3.716432]}),
    "vasprun.xml-born.xz": (1, {"energy": [-39.66659], "born_effective_charges": [4.09429, 0.47310, 0]}),
    "OUTCAR.NiO_SOC.gz": (1, {"magmoms": [0, 0, 1.671, 0, 0, -1.671]}),
    "OUTCAR.ch4.ml": (10, {"free_energy": [-24.12709802]}),
    "ML_AB.xz": (
        134,
        {"forces": [-0.000780, -0.000973, 0.000245], "numbers": [56] * 8 + [40] * 7 + [8] * 24 + [39, 1]},
    ),
    "aims_md.out": (3, {"energy": [-3550.4032255]}),
    "nep_weight.xyz": (7, {"stress": [-0.108649]}),
    "fitsnap_Fe.json": (1, {"forces": [-0.524141, 0.468606, -0.5309], "initial_magmoms": [2.149, 0, 0]}),
    "gdml_2h2o.npz": (120, {"energy": [-0.017205]}),
    "computed_structure_entry.json": (1, {"energy": [-28.39848822]}),
    "matten_elasticity.json": (100, {"elastic_tensor_full": [249.53020611]}),
    "aims_water_md.out": (5, {"energy": [-2078.47042903]}),
    "qe51_Mn_spin.out.xz": (1, {"forces": np.array([0.00010139, 0.00000760, 0.01182197]) * units.Ry / units.Bohr}),
    "OUTCAR.no_forces.xz": (1, {"free_energy": [-130.40703524]}),
    "ipi_ice_96.xyz": (1, {"positions": np.array([-10.5426, -11.8121, -10.8042]) * units.Bohr}),
    "qm9_reduced_100.xyz": (100, {"mu": [0], "alpha": [13.21]}),
    "g16_CO_td.log": (1, {"energy": [-113.005398103 * units.Hartree]}),
    "ethanol.magres": (1, {"ms": [30.2981796, 1.2051069]}),
}


@pytest.fixture
def codes(shared):
    return shared / "inputs" / "codes"


@pytest.mark.parametrize("name", ROWS)
def test_first_values_are_read_and_written(codes, name, tmp_path):
    assert not main(["inspect", str(codes / name), "--elements", "O", "H", "--out", str(tmp_path / "clean.xyz")])
    count, expected = ROWS[name]
    for frames in (read(codes / name, elements=["O", "H"]), read(tmp_path / "clean.xyz")):
        assert len(frames) == count
        for key, values in expected.items():
            np.testing.assert_allclose(np.ravel(labels_of(frames[0])[key])[: len(values)], values, atol=1e-5)


def test_gaussians_dipole_is_in_the_frame_of_its_positions(codes):
    (atoms,) = read(codes / "g16_water_mp2.log")
    bisector = atoms.positions[1:].mean(0) - atoms.positions[0]
    expected = np.linalg.norm([0.265934, 0.200396]) * bisector / np.linalg.norm(bisector)
    assert atoms.get_dipole_moment() == pytest.approx(expected, abs=1e-5) and len(atoms.get_charges()) == 3
    assert atoms.get_potential_energy() == pytest.approx(-75.002282127 * units.Hartree, abs=1e-6)


@pytest.mark.slow
def test_the_test_suites_of_espresso_and_orca(shared):
    folder = shared / "inputs" / "corpus"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        atoms = read_frames(folder / name)[-1].atoms
        found = {"total_charge": 0, "atoms": len(atoms), "periodic": atoms.pbc.any()} | labels_of(atoms)
        for key, right in expected.items():
            np.testing.assert_allclose(found[key], right, atol=1e-3, rtol=1e-7, err_msg=f"{name}: {key}")


def test_only_dft_steps_have_labels(codes):
    frames = read(codes / "vasprun.ml_md.xml.xz")
    assert [atoms.info["time_fs"] for atoms in frames] == list(range(100))
    assert sum(atoms.calc is not None for atoms in frames) == 20
    assert [k for k, atoms in enumerate(read(codes / "OUTCAR.ch4.ml")) if atoms.calc] == [0, 1, 2, 5]


def test_what_is_not_there_is_no_label(codes):
    assert read(codes / "wat.lammpstrj", elements=["H", "O"])[0].get_chemical_formula() == "H16O8"
    assert set(read(codes / "image_vf.lammpstrj", elements=["H", "O"])[0].calc.results) == {"forces"}
    frames, notes = read_noting(codes / "nep_pol.xyz")
    assert frames[0].calc is None and "polarizability" in frames[0].info and "placeholders" in notes
    assert "cut off" in read_noting(codes / "aims_md.out")[1]


def test_dft_moments_as_input_are_in_the_frame_of_the_cell(codes):
    options = {"model": {"max_degree": [3, 3], "cutoff": 3.5}, "out": None, "quiet": True}
    run = train(train=codes / "OUTCAR.NiO_SOC.gz", moments_as_input=True, **options)
    assert run.config.model.magnetism == "noncollinear" and "magmoms" not in run.config.targets
    (atoms,) = predict(run.model, codes / "OUTCAR.NiO_SOC.gz")
    assert atoms.get_initial_magnetic_moments()[0] == pytest.approx(np.full(3, 1.671 / 3**0.5), abs=1e-5)


def test_shieldings_train_and_are_written(codes, tmp_path):
    path, out = str(codes / "ethanol.magres"), tmp_path / "ms.xyz"
    run = train(train=path, targets=["ms"], model={"max_degree": [4, 4], "cutoff": 3.0}, out=None, quiet=True)
    predict(run.model, path, out)
    (atoms,) = read(out)
    assert atoms.arrays["ms"].shape == atoms.arrays["reference_ms"].shape == atoms.arrays["efg"].shape == (9, 9)
