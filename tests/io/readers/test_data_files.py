"""LAMMPS's data files and its dumps in extended XYZ, against what LAMMPS itself holds."""

import numpy as np
import pytest
from ase import units
from reading_checks import read_noting

from torchace_training import read

pytestmark = pytest.mark.filterwarnings("ignore:.*(is large for|covalent bonds|are taken as)")

ENERGY = {"metal": 1.0, "real": units.kcal / units.mol}
BOX = "0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi\n"


def start(lammps, system, style="atomic"):
    lammps.commands_string(f"""clear
        units {system}
        atom_style {style}
        atom_modify map yes
        region box prism -1 5 0 6 1 7 1 -0.5 0.7
        create_box 2 box
        labelmap atom 1 OW 2 HW
        create_atoms 1 random 3 1 box overlap 2.2
        create_atoms 2 random 4 2 box overlap 2.2
        mass 1 15.999
        mass 2 2.014
        set atom 2 image 1 0 -2
        pair_style morse 2.9
        pair_coeff * * {0.3 / ENERGY[system]} 1.5 2.2
        velocity all create 3000 1""")


@pytest.mark.parametrize(
    ("system", "style", "options"),
    [("metal", "atomic", ""), ("real", "full", "types labels"), ("real", "charge", ""), ("metal", "molecular", "")],
)
def test_a_data_file_is_what_lammps_holds(system, style, options, lammps, tmp_path):
    start(lammps, system, style)
    lammps.commands_string(f"""thermo_style custom ke
        run 0
        write_data {tmp_path}/a {options}
        write_dump all custom {tmp_path}/b id typelabel xu yu zu modify format float %.12g""")
    (atoms,), (dumped,) = read(tmp_path / "a"), read(tmp_path / "b")
    assert str(atoms.symbols) == str(dumped.symbols) == "O3H4"
    assert atoms.positions == pytest.approx(dumped.positions) and atoms.cell.array == pytest.approx(dumped.cell.array)
    assert atoms.get_kinetic_energy() == pytest.approx(lammps.get_thermo("ke") * ENERGY[system], rel=1e-5)


@pytest.mark.parametrize("system", ENERGY)
def test_dump_extxyz_has_the_stress_of_the_potential_alone(system, lammps, tmp_path):
    start(lammps, system)
    lammps.commands_string(f"""compute virial all pressure NULL virial
        thermo_style custom step temp pe ke pxx pyy pzz pxy pxz pyz c_virial[*]
        dump a all extxyz 1 {tmp_path}/a
        dump b all extxyz 1 {tmp_path}/b
        dump_modify a mass yes
        run 0
        undump a
        undump b""")
    (atoms,), notes = read_noting(tmp_path / "a")
    thermo, pressure = lammps.last_thermo(), units.bar * (1.01325 if system == "real" else 1)
    expected = [-thermo[f"c_virial[{k}]"] * pressure for k in (1, 2, 3, 6, 5, 4)]
    assert np.abs(expected).max() > 1e-3 and atoms.get_stress() == pytest.approx(expected, abs=1e-6)
    assert atoms.get_potential_energy() == pytest.approx(thermo["PotEng"] * ENERGY[system])
    assert atoms.get_kinetic_energy() == pytest.approx(thermo["KinEng"] * ENERGY[system], rel=1e-4)
    assert "units" not in notes
    (atoms,), notes = read_noting(tmp_path / "b")  # It lacks the mass of deuterium, which the motion's part needs.
    assert "stress" not in atoms.calc.results and "pressure_tensor" in notes


def data_file(folder, atoms, box=BOX, masses="1 15.999\n2 1.008\n"):
    (folder / "a").write_text(f"title\n\n2 atoms\n2 atom types\n{box}\nMasses\n\n{masses}\nAtoms{atoms}")
    return folder / "a"


@pytest.mark.parametrize("columns", ["{}", "{} 0.0", "7 {}", "7 {} -0.8"])
@pytest.mark.parametrize("flags", ["", " 0 0 0"])
def test_a_usual_style_needs_no_comment(columns, flags, tmp_path):
    rows = "".join(f"{n} {columns.format(n)} {n}.0 0.5 0.5{flags}\n" for n in (2, 1))
    (atoms,) = read(data_file(tmp_path, "\n\n" + rows))
    assert str(atoms.symbols) == "OH" and atoms.positions[:, 0].tolist() == [1, 2]


def test_spins_and_a_general_cell(tmp_path):
    box = "4 1 0 avec\n0 5 1 bvec\n1 0 6 cvec\n0 0 0 abc origin\n"
    path = data_file(tmp_path, " # spin\n\n1 1 0 0 0 0 3 4 2.5\n2 2 2 0 0 0 0 0 0\n", box, "1 56 # Fe\n2 59 # Co\n")
    (atoms,) = read(path)
    assert str(atoms.symbols) == "FeCo" and atoms.cell.tolist() == [[4, 1, 0], [0, 5, 1], [1, 0, 6]]
    assert atoms.get_initial_magnetic_moments().tolist() == [[0, 1.5, 2], [0, 0, 0]]


def test_a_data_file_that_is_unclear(tmp_path):
    with pytest.raises(ValueError, match="charge or molecular; state it"):
        read(data_file(tmp_path, "\n\n1 1 2 0 0 0\n2 2 1 1 0 0\n"))
    with pytest.raises(ValueError, match="2 atoms, and its section Atoms has 1"):
        read(data_file(tmp_path, "\n\n1 1 0 0 0\n"))
    with pytest.warns(UserWarning, match="check the order of --elements"):
        read(data_file(tmp_path, "\n\n1 1 0 0 0\n2 2 1 0 0\n"), elements=["H", "O"])
