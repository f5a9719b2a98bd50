"""The elements, masses and periodicity that a file implies, and keys that are only named like a built-in."""

import numpy as np
import outputs
import pytest
from helpers import molecule
from reading_checks import assert_frames, read_noting

from torchace_training import evaluate, read, train

pytestmark = pytest.mark.filterwarnings("ignore:.*(is large for|outlier)")


@pytest.mark.parametrize("comment", ["", " i = 0, E = -1.0", "# CELL(abcABC): 9 9 9 90 90 90 positions{angstrom}"])
def test_names_of_kinds(comment, tmp_path):
    (tmp_path / "a.xyz").write_text(f"4\n{comment}\nFe_up 0 0 0\nO1 2 0 0\nD2 2 1 0\nHW 2 0 1\n")
    (atoms,), notes = read_noting(tmp_path / "a.xyz")
    assert str(atoms.symbols) == "FeOH2" and atoms.get_masses()[2:] == pytest.approx([2.0141, 1.008], abs=1e-3)
    assert "named HW are taken as H" in notes and "O1" not in notes
    (tmp_path / "a.xyz").write_text(f"1\n{comment}\nQ1 0 0 0\n")
    with pytest.raises(ValueError, match="'Q1' is no chemical symbol"):
        read(tmp_path / "a.xyz")


@pytest.mark.parametrize("column", ["mass", "Masses", "masses"])
def test_a_column_of_masses(column, tmp_path):
    (tmp_path / "a.xyz").write_text(f"2\nProperties=species:S:1:pos:R:3:{column}:R:1\nD 0 0 0 2\nO 1 0 0 18\n")
    assert read(tmp_path / "a.xyz")[0].get_masses().tolist() == [2, 18]


def test_a_charge_in_any_letter_case(tmp_path):
    (tmp_path / "a.xyz").write_text("2\nProperties=species:S:1:pos:R:3 Charge=-1\nH 0 0 0\nO 1 0 0\n")
    assert read(tmp_path / "a.xyz")[0].info["charge"] == -1


def test_cp2ks_isolated_electrostatics_is_not_periodic(tmp_path):
    text = outputs.cp2k_log(outputs.frames(1)).replace(" DFT|", " POISSON| Periodicity      NONE\n DFT|")
    (tmp_path / "a.log").write_text(text)
    assert not read(tmp_path / "a.log")[0].pbc.any()


def test_ipis_cell_anywhere_in_the_comment_and_its_format_ase(tmp_path):
    comment = "# positions{nanometer} CELL{abcABC}: 1 1 1 90 90 90 cell{nanometer}"
    (tmp_path / "a.xyz").write_text(f"2\n{comment}\nH 0 0 0\nF 0.09 0 0\n")
    (atoms,) = read(tmp_path / "a.xyz")
    assert [atoms.get_volume(), atoms.get_distance(0, 1)] == pytest.approx([1000, 0.9])
    text = '2\nProperties=species:S:1:pos:R:3:x_centroid:R:3 ipi_comment="Step: 6 Bead: 0 x_centroid{ase} cell{ase}"\n'
    (tmp_path / "a.xyz").write_text(text := text + "H 0 0 0 1 1 1\nF 0 0 0 1 1 1.9\n")
    (atoms,) = read(tmp_path / "a.xyz")
    assert [atoms.info["step"], atoms.get_distance(0, 1)] == pytest.approx([6, 0.9])
    (tmp_path / "a.xyz").write_text(text.replace("x_centroid", "velocities"))
    with pytest.raises(ValueError, match="it holds velocities"):
        read(tmp_path / "a.xyz")


@pytest.mark.parametrize("has_forces", [False, True])
def test_an_outcar_without_forces_before_its_energy(has_forces, tmp_path):
    frames = outputs.frames(1)
    text = outputs.outcar(frames, ibrion=-1)
    table = text[text.index(" POSITION") : text.index("  FREE ENERGIE")]
    first = " position of ions in cartesian coordinates  (Angst):\n" + outputs.rows(frames[0].positions)
    text = text.replace(table, "").replace("------- Iter", first + "------- Iter")
    (tmp_path / "OUTCAR").write_text(text.replace(" General timing", table * has_forces + " General timing"))
    found = read(tmp_path / "OUTCAR")
    assert_frames(found, frames, ["energy", "stress"] + ["forces"] * has_forces)
    assert ("forces" in found[0].calc.results) == has_forces


def test_a_scalar_is_not_the_tensor_that_it_is_named_like():
    frames = [molecule(seed, charge=0) for seed in range(6)]
    for atoms in frames:
        atoms.info |= {"mu": 1.5, "alpha": 13.0, "pol": np.eye(3)}
    atoms = read(frames)[0]
    assert (atoms.info["mu"], atoms.info["alpha"], atoms.info["polarizability"].shape) == (1.5, 13.0, (3, 3))
    run = train(train=frames, targets=["alpha"], model={"max_degree": [1], "cutoff": 3.0}, out=None, quiet=True)
    assert run.model.predict(frames[0])["alpha"] == pytest.approx(13, rel=0.05)
    assert list(evaluate(run.model, frames)) == ["alpha"]


@pytest.mark.parametrize(("other", "is_noted"), [("OW", True), ("O", False)])
def test_two_capitals_are_a_guess_among_names_of_kinds(other, is_noted, tmp_path):
    (tmp_path / "a.xyz").write_text(f"2\n\nCA 0 0 0\n{other} 2 0 0\n")
    assert ("named CA are taken as Ca" in read_noting(tmp_path / "a.xyz")[1]) == is_noted
