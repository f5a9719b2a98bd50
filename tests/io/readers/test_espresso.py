"""What pw.x prints in its several versions and kinds of run gives the right structure and labels."""

import numpy as np
import outputs
import pytest
from ase import units
from reading_checks import assert_frames, read_noting

pytestmark = pytest.mark.filterwarnings("ignore:.*(is large for|outlier)")

SCF, FORCES, SUMMARY = "     Self-consistent Calculation\n", "     Forces acting", "     celldm(1)"


@pytest.fixture
def read_with(tmp_path):
    """Read the output of a cation, with the given texts put in front of the given lines."""

    def read(before, count=1):
        frames = outputs.frames(count, charge=1)
        text = outputs.espresso(frames)
        for line, addition in before.items():
            assert line in text
            text = text.replace(line, addition + line)
        (tmp_path / "pw.out").write_text(text)
        return frames, *read_noting(tmp_path / "pw.out")

    return read


@pytest.mark.parametrize(
    "row",
    [
        "     atom:    {n}    charge:    6.0000    magn:{m:10.4f}    constr:    0.0000\n",
        "     atom   {n} (R=0.357)  charge=  6.0000  magn={m:8.4f}\n",
        "     atom   {n} (R=0.357)  charge=  6.0000  magn={m:8.4f}   constr=  0.5000\n",
    ],
)
def test_collinear_moments_are_those_of_the_last_iteration(row, read_with):
    first, last = ("".join(row.format(n=n + 1, m=m) for n, m in enumerate(x)) for x in ([1, 1, 1], [-12.5, 0.25, 0]))
    _, (atoms,), _ = read_with({"!  ": first + "     iteration #  2\n" + last})
    assert atoms.get_magnetic_moments().tolist() == [-12.5, 0.25, 0]
    _, (atoms,), _ = read_with({"!  ": first + "     iteration #  2\n"})
    assert "magmoms" not in atoms.calc.results


def test_noncollinear_moments(read_with):
    rows = "     atom number    {0} relative position : 0 0 0\n     magnetization :  {0}.0 0.0 -0.5\n"
    rows += "     magnetization/charge:  0.1 0.0 0.1\n"
    _, (atoms,), _ = read_with({"!  ": 2 * "".join(map(rows.format, (1, 2, 3)))})
    assert atoms.get_magnetic_moments().tolist() == [[1, 0, -0.5], [2, 0, -0.5], [3, 0, -0.5]]


def test_other_tables_and_inner_cycles_are_passed_over(read_with):
    inner = "     ==== HUBBARD OCCUPATIONS ====\n!    total energy   =  -1.0 Ry\n     EXX: now go back to refine\n"
    parts = "     The non-local contrib.  to forces\n" + 3 * "     atom    1 type  1   force =  1.0 1.0 1.0\n"
    frames, found, notes = read_with({SCF: inner, "\n          total   stress": parts}, count=2)
    assert_frames(found, frames, ["energy", "forces", "stress", "total_charge"])
    assert "pw.out:" not in notes


@pytest.mark.parametrize(
    ("line", "pbc"),
    [
        ("Assuming isolated system, Martyna-Tuckerman method", [False, False, False]),
        ("The code is running with the 2D cutoff", [True, True, False]),
        ("Boundary Conditions: Vacuum-Slab-Metal", [True, True, False]),
        ("Ordinary Periodic Boundary Conditions", [True, True, True]),
    ],
)
def test_an_isolated_system_is_in_one_piece(line, pbc, tmp_path):
    (atoms,) = frames = outputs.frames(1)
    distances = atoms.get_all_distances()
    atoms.positions[1] += atoms.cell[2]
    atoms.calc.atoms = atoms.copy()
    (tmp_path / "pw.out").write_text(outputs.espresso(frames).replace(SUMMARY, f"     {line}\n{SUMMARY}"))
    (found,), _ = read_noting(tmp_path / "pw.out")
    assert found.pbc.tolist() == pbc
    assert found.get_all_distances(mic=True) == pytest.approx(distances, abs=1e-5)


def test_makov_and_paynes_energy_and_dipole(read_with):
    lines = "     reference position (x0):  1.0 2.0 3.0 bohr\n"
    lines += "     Total   0.0 0.0 0.3934 au (Ha),   0.0 0.0 1.0000 Debye\n!    Total+Makov-Payne energy  =  -2.5 Ry\n"
    _, (atoms,), notes = read_with({FORCES: lines})
    assert atoms.get_potential_energy() == pytest.approx(-2.5 * units.Ry) and not atoms.pbc.any()
    assert atoms.get_dipole_moment() == pytest.approx(np.array([1, 2, 3]) * units.Bohr + [0, 0, units.Debye])
    assert "its forces do not" in notes


@pytest.mark.parametrize("unit", ["alat= 2.00000000", "bohr", "angstrom"])
def test_a_moving_cell(unit, tmp_path):
    frames = outputs.frames(2)
    start, _, rest = outputs.espresso(frames).partition("ATOMIC_POSITIONS")
    cell, scaled = 1.1 * frames[1].cell, frames[1].get_scaled_positions()
    length = {"bohr": units.Bohr, "angstrom": 1}.get(unit, 2 * units.Bohr)
    cards = f"CELL_PARAMETERS ({unit})\n{outputs.rows(cell / length)}\nATOMIC_POSITIONS (crystal)\n"
    cards += outputs.rows(scaled, "{symbol} ", " 0 0 1")
    (tmp_path / "pw.out").write_text(start + cards + rest[rest.index(SCF) :])
    first, second = read_noting(tmp_path / "pw.out")[0]
    assert_frames([first], frames[:1], ["energy"])
    assert second.cell.array == pytest.approx(cell) and second.positions == pytest.approx(scaled @ cell)


def test_steps_that_have_not_converged(read_with):
    with pytest.raises(ValueError, match="has not converged"):
        read_with({FORCES: "     EXX convergence NOT achieved after 100 iterations: stopping\n"})
    for accuracy, is_noted in (("0.00000090", False), ("0.00300000", True)):
        before = {SUMMARY: "     scf convergence threshold =  1.0E-06\n"}
        _, _, notes = read_with(before | {FORCES: f"     estimated scf accuracy    <  {accuracy} Ry\n"})
        assert ("not converged" in notes) == is_noted


def test_a_charge_that_follows_a_potential(read_with):
    _, (atoms,), _ = read_with({"   JOB DONE": "     FCP: Total Charge =     0.250000  ->     0.300000\n"})
    assert atoms.info["total_charge"] == 0.25


def test_species_have_any_name_and_masses_count_only_in_dynamics(tmp_path):
    text = outputs.espresso(outputs.frames(1)).replace("1.00800", "2.01400")
    text = text.replace("        O              6", "        OS             6").replace(" O   tau", " OS  tau")
    for output, mass in ((text, 2.014), (text.replace("Time step", "Other"), 1.008)):
        (tmp_path / "pw.out").write_text(output)
        (atoms,), _ = read_noting(tmp_path / "pw.out")
        assert str(atoms.symbols) == "OH2" and atoms.get_masses()[1] == pytest.approx(mass)


def test_a_run_that_was_killed_while_it_saved_has_its_energy(tmp_path):
    frames = outputs.frames(1)
    (tmp_path / "pw.out").write_text(
        outputs.espresso(frames).partition(FORCES)[0] + "     Writing output data file a\n"
    )
    found, notes = read_noting(tmp_path / "pw.out")
    assert_frames(found, frames, ["energy"])
    assert "cut off" in notes


def test_a_band_structure_gives_its_structure(tmp_path):
    frames = outputs.frames(1)
    (tmp_path / "pw.out").write_text(outputs.espresso(frames).partition(SCF)[0] + "   JOB DONE.\n")
    found, notes = read_noting(tmp_path / "pw.out")
    assert_frames(found, frames, [])
    assert found[0].calc is None and "no total energy" in notes


def test_a_new_charge_is_printed_behind_the_next_positions(tmp_path):
    first, second, third, rest = outputs.espresso(outputs.frames(3)).split(SCF)
    line = "     FCP: Total Charge =  {}  ->  {}\n"
    parts = [first, second + line.format(0.0, -0.25), third + line.format(-0.25, 0.5), rest]
    (tmp_path / "pw.out").write_text(SCF.join(parts))
    found, notes = read_noting(tmp_path / "pw.out")
    assert [atoms.info.get("total_charge", 0) for atoms in found] == [0, -0.25, 0.5]
    assert "constant potential" in notes


@pytest.mark.parametrize(
    ("lines", "is_noted"),
    [
        ("     field strength    =   0.00 Ry/a.u.\n", True),
        ("     field strength (Ry/a.u.)   =   0.00\n", False),
        ("     In a.u.(Ry)  cartesian system of reference\n  0.0\n  0.0\n  0.002\n", True),
        ("     In a.u.(Ry)  cartesian system of reference\n  0.0\n  0.0\n  0.0\n", False),
    ],
)
def test_a_field_is_noted(lines, is_noted, read_with):
    assert ("electric field" in read_with({SUMMARY: lines})[2]) == is_noted


def test_a_last_step_without_its_number_follows_the_one_before(tmp_path):
    text = outputs.espresso(outputs.frames(2)).replace(FORCES, "     Entering Dynamics: iteration = 41\n" + FORCES, 1)
    (tmp_path / "pw.out").write_text(text)
    assert [atoms.info["step"] for atoms in read_noting(tmp_path / "pw.out")[0]] == [40, 41]
