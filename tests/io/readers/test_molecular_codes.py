"""The labels of Gaussian, ORCA and FHI-aims are of one state, with the right charge, atoms and masses."""

import numpy as np
import outputs
import pytest
from ase import units
from reading_checks import MOLECULAR, assert_frames, read_noting

pytestmark = pytest.mark.filterwarnings("ignore:.*(is large for|outlier)")

FRAMES = outputs.frames(1, periodic=False, charge=1)
GAUSSIAN, ORCA = outputs.gaussian(FRAMES), outputs.orca(FRAMES)
FINAL, ENDED = "FINAL SINGLE POINT", "     ****ORCA TERM"


@pytest.fixture
def read_text(tmp_path):
    def read(text, before=None):
        for line, addition in (before or {}).items():
            assert line in text
            text = text.replace(line, addition + line, 1)
        (tmp_path / "job.out").write_text(text)
        return read_noting(tmp_path / "job.out")

    return read


@pytest.mark.parametrize(
    "lines",
    [
        " E2 =    -0.1D+00 EUMP2 =    -0.25D+01",
        " E2 = -0.1D+00 EUMP2 = -0.24D+01\n E4(SDQ)= -.1D-02        UMP4(SDQ)=  -.25D+01",
        " E2(B2PLYP) =    -0.1D+00 E(B2PLYP) =    -0.25D+01",
        " DE(Corr)= -0.1     E(CORR)=     -2.5     Delta= 1.0D-9\n E3= -.1D-01        EUMP3=      -.24D+01",
        " Wavefunction amplitudes converged. E(Corr)=     -2.4\n CCSD(T)= -0.25D+01",
        " DE(Corr)= -0.1     E(CORR)=     -2.4\n QCISD(T)= -0.25D+01",
    ],
)
def test_gaussians_highest_level_and_its_density(lines, read_text):
    for density, is_noted in (("SCF Density", True), ("CC density", False)):
        analysis = f"            Population analysis using the {density}.\n"
        text = GAUSSIAN.replace("SCF Polarizability", "Other")
        (atoms,), notes = read_text(text, {" Other": lines + "\n", " Dipole moment": analysis})
        assert atoms.get_potential_energy() == pytest.approx(-2.5 * units.Hartree)
        assert "dipole" in atoms.calc.results and ("SCF density" in notes) == is_noted


@pytest.mark.parametrize("density", ["SCF", "CI"])
def test_gaussians_excited_state_gets_only_its_own_dipole(density, read_text):
    lines = f" Total Energy, E(TD-HF/TD-DFT) =  -0.25\n            Population analysis using the {density} density.\n"
    (atoms,), notes = read_text(GAUSSIAN, {" Dipole moment": lines})
    assert atoms.get_potential_energy() == pytest.approx(-0.25 * units.Hartree)
    assert ("dipole" in atoms.calc.results) == (density == "CI")
    assert "polarizability" not in atoms.info and "excited state" in notes


def test_gaussians_failed_scf_is_noted_unless_a_second_attempt_mends_it(read_text):
    failure = " >>>>>>>>>> Convergence criterion not met.\n"
    assert "not converged" in read_text(GAUSSIAN, {" SCF Done": failure})[1]
    found, notes = read_text(GAUSSIAN, {" SCF Done": failure + " SCF Done:  E(RHF) =  -1.0  A.U.\n"})
    assert_frames(found, FRAMES, MOLECULAR)
    assert "converged" not in notes


def test_gaussians_steps_within_one_job_and_its_last_structure_again(read_text):
    frames = outputs.frames(3, periodic=False)
    text = outputs.gaussian(frames).replace(" Normal termination of Gaussian 16.\n", "")
    assert_frames(
        read_text(text + " Normal termination\n", {" Charge": " INPUT DATA FOR L118\n"})[0], frames, MOLECULAR
    )

    turn = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
    for positions, dipole in ((frames[2].positions, [1, 2, 3]), (frames[0].positions, None)):
        again = "       Standard orientation:\n" + outputs.rows(positions @ turn, "   {n}   {z}   0 ") + " ---\n"
        again += " Dipole moment (Debye):\n  X= {} Y= {} Z= {}\n".format(*[1, 2, 3] @ turn)
        last = read_text(text + again + " Normal termination\n")[0][-1]
        expected = frames[2].get_dipole_moment() if dipole is None else np.array(dipole) * units.Debye
        assert last.get_dipole_moment() == pytest.approx(expected, abs=1e-5)


def test_gaussians_isotopes(read_text):
    for weight, expected in ((1.007825, 1.008), (2.0141018, 2.0141018)):
        (atoms,), _ = read_text(GAUSSIAN, {" SCF Done": f" AtmWgt=  15.9949146   1.0078250  {weight}\n"})
        assert atoms.get_masses()[2] == pytest.approx(expected)


@pytest.mark.parametrize("echo", ["* xyz 1 2", "*xyzfile +1 2 a.xyz # * xyz 0 1", "* int 1 2", "  Charge 1"])
def test_orcas_charge_without_its_table_of_settings(echo, read_text):
    found, notes = read_text(ORCA.replace(" Total Charge", " Other"), {"CARTESIAN COORD": f"|  2> {echo}\n"})
    assert_frames(found, FRAMES, MOLECULAR)
    assert "job.out:" not in notes


def test_orcas_jobs_have_their_own_charges(read_text):
    banner, body = ORCA.replace(" Total Charge", " Other").replace("MULLIKEN", "OTHER").split("\n", 1)
    echo = "\n|  1> * xyz 1 2\n|  2> $new_job\n|  3> * xyz -1 2\n"
    found, _ = read_text(banner + echo + body.partition(ENDED)[0] + "  $$$$  JOB NUMBER  2 $$$$\n" + body)
    assert [atoms.info["total_charge"] for atoms in found] == [1, -1]
    assert "give --total-charge" in read_text(f"{banner}\n{body}")[1]


def test_orcas_origin_in_brackets_and_its_dummy_atoms(read_text):
    before = {FINAL: "Position of electric origin ... (  0.0000,  1.0000,  0.0664) \n", "  H ": "  -   5.0 5.0 5.0\n"}
    assert_frames(read_text(ORCA, before)[0], FRAMES, [*MOLECULAR, "charges"])


@pytest.mark.parametrize("sign", ["    DE(CIS) =      0.2 Eh (Root  1)\n", "E(TOT)       ...    -3.0\n"])
def test_orcas_excited_state_gets_only_its_own_dipole(sign, read_text):
    (atoms,), notes = read_text(ORCA, {FINAL: sign})
    assert set(atoms.calc.results) == {"energy", "forces"} and "excited state" in notes
    own = "Method             : TD-DFT/RPA\nTotal Dipole Moment    :  1.0 0.0 0.0\n"
    (atoms,), _ = read_text(ORCA, {FINAL: sign, ENDED: own})
    assert atoms.get_dipole_moment() == pytest.approx([units.Bohr + 0.3, -0.2, 0.5])


def test_orcas_correlated_energy_prefers_the_relaxed_density(read_text):
    correlated = {FINAL: "MP2 TOTAL ENERGY:  -1.0 Eh\n"}
    assert "SCF density (charges, dipole, polarizability)" in read_text(ORCA, correlated)[1]
    block = "Method             : MP2\nLevel              : {} density\nTotal Dipole Moment    :  {} 0.0 0.0\n"
    (atoms,), notes = read_text(ORCA, correlated | {ENDED: block.format("Relaxed", 1) + block.format("Unrelaxed", 2)})
    assert atoms.get_dipole_moment()[0] == pytest.approx(units.Bohr + 0.3) and "dipole" not in notes


def test_orcas_dipoles_of_several_states(read_text):
    found, notes = read_text(ORCA, {ENDED: "Total Dipole Moment    :  1.0 0.0 0.0\n"})
    assert_frames(found, FRAMES, ["dipole"])
    assert "several dipoles" in notes


def test_aims_charge_species_and_last_step(read_text):
    frames = outputs.frames(2)
    start, _, end = outputs.aims(frames).replace("Species H", "Species heavy").rpartition("Atomic structure (and")
    control = "  Charged system requested: Charge =  -0.200000E+01.\n"
    control += "  Reading configuration options for species heavy   .\n  | Found nuclear charge :   1.0000\n"
    control += "  | Found atomic mass :    2.014      amu\n  Reading configuration options for species O   .\n"
    control += "  | Found nuclear charge :   8.0000\n  | Found atomic mass :    15.999      amu\n"
    found, _ = read_text(f"{start}Final atomic structure (and{end}", {"  Input geometry": control})
    assert_frames(found, frames, ["energy", "forces"])
    assert found[1].info["total_charge"] == -2 and found[1].get_masses().tolist() == [15.999, 2.014, 2.014]


def test_gaussians_doubles_correction_is_that_of_its_root(read_text):
    lines = " Excited State   1:\n Excited State   2:\n Total Energy, E(CIS/TDA) =  -0.25\n Excited State   3:\n"
    for state in (1, 2, 3):
        lines += f" CIS(D) Correction to the CiSingles state  {state}\n CIS(D) Total :  0.1  E(CIS(D))=  -{state}.5\n"
    (atoms,), _ = read_text(GAUSSIAN, {" Dipole moment": lines})
    assert atoms.get_potential_energy() == pytest.approx(-2.5 * units.Hartree)


def test_gaussians_finite_differences_do_not_replace_the_labels(read_text):
    other = outputs.gaussian(outputs.frames(2, periodic=False, charge=1)[1:])
    other = other[other.index(" SCF Done") : other.index(" Normal")]
    field = "  An electric field of   0.0000D+00  1.0000D-03  0.0000D+00\n"
    found, notes = read_text(GAUSSIAN, {" Normal": other})
    assert_frames(found, FRAMES, MOLECULAR)
    assert "finite differences" in notes
    found, notes = read_text(GAUSSIAN.replace("Forces (", "Other ("), {" Normal": field + other})
    assert_frames(found, FRAMES, ["energy", "dipole"])
    assert "run in an electric field" not in notes
    assert "run in an electric field" in read_text(GAUSSIAN, {" SCF Done": field})[1]


def test_gaussians_combined_energy_and_forces_follow_those_of_its_parts(read_text):
    part = outputs.gaussian(outputs.frames(2, periodic=False)[1:])
    part = part[part.index(" SCF Done") : part.index(" Normal")]
    before = {" SCF Done": part}
    start, table, end = GAUSSIAN.rpartition(" Center     Atomic                   Forces")
    (atoms,), notes = read_text(f"{start} Counterpoise corrected energy =  -2.5\n{table}{end}", before)
    assert atoms.get_potential_energy() == pytest.approx(-2.5 * units.Hartree) and "finite" not in notes
    assert atoms.get_forces() == pytest.approx(FRAMES[0].get_forces(), abs=1e-5)


@pytest.mark.parametrize(
    ("method", "basis", "is_noted"), [("UHF", "3-21G", False), ("RBLYP", "3-21G", True), ("RHF", "6-31G", True)]
)
def test_gaussians_jobs_of_different_levels_are_noted(method, basis, is_noted, read_text):
    text = GAUSSIAN.replace(" SCF Done", " Standard basis: 3-21G (6D, 7F)\n SCF Done")
    found, notes = read_text(text + text.partition("\n")[2].replace("RHF", method).replace("3-21G", basis))
    assert len(found) == 2 and ("different methods" in notes) == is_noted


def test_orcas_density_in_the_spelling_of_later_releases_of_5(read_text):
    own = "Electron density        ... job.mdcip\nTotal Dipole Moment    :  1.0 0.0 0.0\n"
    (atoms,), notes = read_text(ORCA, {FINAL: "E(CORR)   ...  -0.1\n", ENDED: own})
    assert atoms.get_dipole_moment()[0] == pytest.approx(units.Bohr + 0.3) and "several dipoles" not in notes


def test_orcas_excited_state_in_a_solvent(read_text):
    lines = "SMD CDS free energy correction\nE(TOT)   ...  -3.0\n"
    assert "excited state" not in read_text(ORCA, {FINAL: lines})[1]
    assert "excited state" in read_text(ORCA, {FINAL: lines + "IROOT=  1:  0.2 au\n"})[1]


def test_orcas_energies_without_coordinates(read_text):
    with pytest.raises(ValueError, match="P_Cartesian"):
        read_text(ORCA.replace("CARTESIAN COORD", "OTHER"))
    found, notes = read_text(ORCA, {ENDED: f"  $$$$  JOB NUMBER  2 $$$$\n{FINAL} ENERGY  -9.0\n"})
    assert_frames(found, FRAMES, MOLECULAR)
    assert "have no coordinates" in notes


def test_orcas_labelled_energies(read_text):
    whole = f"{FINAL} ENERGY (QM/MM)  -9.0\nCARTESIAN GRADIENT (QM/MM)\n" + 5 * "   1   O   :  1.0 1.0 1.0\n" + "\n"
    found, notes = read_text(ORCA, {ENDED: whole})
    assert_frames(found, FRAMES, MOLECULAR)
    assert "only the inner region" in notes
    assert_frames(
        read_text(ORCA.replace("POINT ENERGY", "POINT ENERGY (From external program)"))[0], FRAMES, ["energy"]
    )
