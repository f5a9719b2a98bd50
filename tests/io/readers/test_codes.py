"""The outputs of other codes give the frames that they were written from, and never other numbers."""

import gc
import gzip
import json
import lzma
import pickle
import sys
import tracemalloc
import warnings
from importlib.util import find_spec
from itertools import islice

import ase.io
import numpy as np
import outputs
import pytest
from ase import units
from conftest import unavailable
from reading_checks import MOLECULAR, assert_frames, labels_of, read_noting

from torchace.io.frames import Reading, iterate_frames
from torchace.io.readers.text import numbers_in
from torchace_training import read
from torchace_training.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(is large for|outlier)")

POTENTIAL = ["energy", "forces", "stress"]


CODES = {
    "outcar": (outputs.outcar, [*POTENTIAL, "dipole", "magmoms", "total_charge"]),
    "vasprun": (outputs.vasprun, [*POTENTIAL, "polarizability", "born_effective_charges"]),
    "ml_ab": (outputs.ml_ab, POTENTIAL),
    "orca": (outputs.orca, [*MOLECULAR, "charges"]),
    "gaussian": (outputs.gaussian, MOLECULAR),
    "aims": (outputs.aims, POTENTIAL),
    "espresso": (outputs.espresso, [*POTENTIAL, "total_charge"]),
    "ipi": (outputs.ipi, []),
    "lammps": (outputs.lammps, ["forces"]),
    "mlip": (outputs.mlip, POTENTIAL),
    "fitsnap": (outputs.fitsnap, POTENTIAL),
    "cp2k": (outputs.cp2k_trajectory, ["energy"]),
}
RUNS = sorted(CODES.keys() - {"mlip", "fitsnap"})
TIMED = ("outcar", "vasprun", "aims", "espresso", "lammps", "cp2k")


def written(code, count=4):
    frames = outputs.frames(count, periodic=code not in ("orca", "gaussian", "cp2k"), charge=1)
    return frames, CODES[code][0](frames)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("pack", [bytes, lzma.compress], ids=["plain", "xz"])
def test_a_file_of_any_name_gives_its_frames(code, pack, tmp_path):
    frames, text = written(code)
    (tmp_path / "job.17").write_bytes(pack(text.encode()))
    found, notes = read_noting(tmp_path / "job.17")
    assert_frames(found, frames, CODES[code][1])
    assert "cut off" not in notes
    if code in TIMED:
        assert [atoms.info["time_fs"] for atoms in found] == pytest.approx([0, 0.5, 1, 1.5])


@pytest.mark.parametrize("code", CODES)
def test_a_file_cut_anywhere_gives_its_first_frames_or_an_error(code, tmp_path):
    frames, text = written(code)
    counts = set()
    for end in np.random.default_rng(0).integers(1, len(text) - 2, 30):
        (tmp_path / "cut").write_text(text[:end])
        try:
            found, notes = read_noting(tmp_path / "cut")
        except ValueError as error:
            assert "cut" in str(error)
            continue
        if "may have been cut short" not in notes:
            assert_frames(
                found, frames[: len(found)], [name for name in CODES[code][1] if name in labels_of(found[-1])]
            )
        at_a_frames_end = text[:end].rstrip() == CODES[code][0](frames[: len(found)]).rstrip()
        assert "cut" in notes or at_a_frames_end
        counts.add(len(found))
    assert code not in RUNS or counts >= {1, 2, 3}


@pytest.mark.parametrize("code", CODES)
def test_a_damaged_line_gives_an_error_or_no_wrong_atoms(code, tmp_path):
    _, text = written(code)
    random, lines, refused = np.random.default_rng(1), text.splitlines(keepends=True), 0
    for _ in range(25):
        damaged, k = list(lines), random.integers(len(lines))
        words = damaged[k].split() or [""]
        damaged[k] = random.choice(["", 2 * damaged[k], damaged[k].replace(random.choice(words), "*****")])
        (tmp_path / "damaged").write_text("".join(damaged))
        try:
            found, _ = read_noting(tmp_path / "damaged")
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            assert all(np.isfinite(atoms.positions).all() for atoms in found)
            assert all(len(atoms) == 3 for atoms in found)
    assert refused


@pytest.mark.slow
@pytest.mark.parametrize("code", RUNS)
def test_memory_does_not_grow_with_the_frames_that_are_let_go(code, tmp_path):
    def held_halfway(count):
        (tmp_path / "run").write_text(written(code, count)[1])
        tracemalloc.start()
        try:
            frames = iterate_frames(tmp_path / "run", Reading(["O", "H"], cell=9))
            assert sum(1 for _ in islice(frames, count // 2)) == count // 2
            gc.collect()  # It also empties Python's stores of free objects, which fill up over hundreds of frames.
            return tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    with warnings.catch_warnings(action="ignore"):
        gc.freeze()  # So that collecting takes no time.
        try:
            held_halfway(2)
            assert held_halfway(200) < held_halfway(90) + 20_000
        finally:
            gc.unfreeze()


@pytest.mark.parametrize("ibrion", [-1, 6])
def test_vasps_tensors_belong_to_the_undisplaced_structure(ibrion, tmp_path):
    frames = outputs.frames(1 if ibrion < 0 else 3)
    (tmp_path / "OUTCAR").write_text(outputs.outcar(frames, ibrion, "electrons", "16.00  2.01", with_tensors=True))
    found = read(tmp_path / "OUTCAR")
    assert_frames(found[:1], frames[:1], ["polarizability", "born_effective_charges", "dipole"])
    assert not any("polarizability" in atoms.info for atoms in found[1:])
    assert found[0].get_masses() == pytest.approx([16, 2.01, 2.01])
    assert found[0].calc.results["free_energy"] == pytest.approx(frames[0].get_potential_energy() - 0.25)


def test_a_finite_field_gives_no_further_frame(tmp_path):
    at_rest, in_field = outputs.frames(2)
    in_field.positions = in_field.calc.atoms.positions = at_rest.positions
    (tmp_path / "OUTCAR").write_text(outputs.outcar([at_rest, in_field], ibrion=-1))
    assert_frames(read(tmp_path / "OUTCAR"), [at_rest], ["energy", "forces", "dipole"])


@pytest.mark.parametrize("code", ["outcar", "orca", "gaussian", "aims", "espresso"])
def test_joined_runs_keep_their_own_structures_and_charges(code, tmp_path):
    frames, first = written(code, 2)
    others = outputs.frames(periodic=frames[0].pbc.all(), charge=-1)[2:]
    second, names = CODES[code][0](others), CODES[code][1]
    (tmp_path / "both").write_text(first + second)
    assert_frames(read_noting(tmp_path / "both")[0], frames + others, names)
    (tmp_path / "both").write_text(first[: len(first) * 3 // 4] + second)
    found, notes = read_noting(tmp_path / "both")
    assert_frames(found[:1] + found[-2:], frames[:1] + others, names)
    assert "cut off" in notes


def test_numbers_that_touch():
    assert numbers_in("  0.000000000100.500000000-12.250000000 3").tolist() == [0, 100.5, -12.25, 3]


def test_an_outcar_with_a_thousand_atoms_of_a_type(tmp_path):
    text = outputs.outcar(frames := outputs.frames(1)).replace("1   2\n", "11000\n").replace("magnetization", "")
    row = outputs.rows(np.c_[frames[0].positions, frames[0].get_forces()][2])
    (tmp_path / "OUTCAR").write_text(text.replace(row, 999 * row))
    (frame,) = iterate_frames(tmp_path / "OUTCAR", Reading())
    assert frame.atoms.get_chemical_formula() == "H1000O"


def test_gaussians_forces_without_an_input_orientation(tmp_path):
    frames, text = written("gaussian", 1)
    frames[0].calc.results["forces"] = frames[0].positions - frames[0].positions.mean(0)  # In the molecule's plane.
    text = outputs.gaussian(frames)
    start, end = (text.index(" " * 25 + name) for name in ("Input", "Standard"))
    typed = outputs.rows(frames[0].positions[:, [2, 0, 1]] + 1, " {symbol} ")
    (tmp_path / "a.log").write_text(text[:start] + typed + "\n" + text[end:])
    assert_frames(read(tmp_path / "a.log"), frames, ["forces"])
    (tmp_path / "a.log").write_text(text[:start] + text[end:])
    (atoms,), notes = read_noting(tmp_path / "a.log")
    assert "forces" not in atoms.calc.results and "PrintInputOrient" in notes


@pytest.mark.parametrize("title", ["Counterpoise corrected", "ONIOM: extrapolated"])
def test_gaussians_combined_energies(title, tmp_path):
    frames, text = written("gaussian", 1)
    (tmp_path / "a.log").write_text(text.replace(" Dipole moment", f" {title} energy =   -2.5\n Dipole moment"))
    (atoms,), _ = read_noting(tmp_path / "a.log")
    assert_frames([atoms], frames, ["forces"])
    assert atoms.get_potential_energy() == pytest.approx(-2.5 * units.Hartree) and "dipole" not in atoms.calc.results


def test_orca_states_the_charge_once_and_may_have_ghosts(tmp_path):
    frames, text = written("orca", 2)
    (tmp_path / "a.out").write_text(" ".join(text.rsplit(" Total Charge", 1)))
    assert_frames(read(tmp_path / "a.out"), frames, MOLECULAR)
    nuclei = "CARTESIAN COORDINATES (A.U.)\n-----\n" + outputs.rows([[8], [0], [1]], "   {i} {symbol} ", " 0", ".4f")
    (tmp_path / "a.out").write_text(text.replace(" Total Charge", nuclei + "\n Total Charge"))
    assert read(tmp_path / "a.out")[0].get_forces() == pytest.approx(frames[0].get_forces()[[0, 2]], abs=1e-5)


def test_aims_finds_a_numerical_stress_before_the_energy(tmp_path):
    frames, text = written("aims", 1)
    text = text.replace("Self-consistency cycle converged", "").replace("Analytical", "Numerical")
    (tmp_path / "a.out").write_text(text.replace("  | Total energy", "  Begin self-consistency loop\n  | Total energy"))
    assert_frames(read(tmp_path / "a.out"), frames, POTENTIAL)


def test_a_lammps_dump_may_be_called_xyz(tmp_path):
    frames, text = written("lammps", 1)
    (tmp_path / "dump.xyz").write_text(text)
    assert_frames(read(tmp_path / "dump.xyz", elements=["O", "H"]), frames, ["forces"])


def test_neps_columns_in_any_letter_case(tmp_path):
    (tmp_path / "a.xyz").write_text("2\nPROPERTIES=SPECIES:S:1:Pos:R:3:FORCES:R:3\nC 0 0 0 2 0 0\nO 1.2 0 0 -2 0 0\n")
    (atoms,) = read(tmp_path / "a.xyz")
    assert atoms.positions[1, 0] == 1.2 and atoms.get_forces()[1, 0] == -2


def test_ipis_pdb_is_in_angstrom_unless_it_says_otherwise(tmp_path):
    ase.io.write(tmp_path / "a.pdb", ase.Atoms("H2", [[0, 0, 0], [0.75, 0, 0]], cell=[5, 5, 5], pbc=True))
    (tmp_path / "a.pdb").write_text("TITLE positions{angstrom}\n" + (tmp_path / "a.pdb").read_text())
    assert read(tmp_path / "a.pdb")[0].get_volume() == pytest.approx(125)


def test_magres_labels_that_end_in_digits(tmp_path):
    sites = "atom H:2 H1 11 0 0 0\natom H H11 1 1 0 0\natom H H 100 2 0 0\n"
    tensors = "".join(f"ms {site} {f'{k} ' * 9}\n" for k, site in enumerate(["H1 11", "H11 1", "H100"]))
    (tmp_path / "a").write_text(f"#$magres-abinitio-v1.0\n[atoms]\n{sites}[/atoms]\n[magres]\n{tensors}[/magres]\n")
    assert read(tmp_path / "a")[0].arrays["ms"][:, 0, 0].tolist() == [0, 1, 2]


def test_cp2ks_files_are_matched_by_step(tmp_path):
    frames = outputs.frames(charge=-1)
    positions, forces, log = tmp_path / "water-pos-1.xyz", tmp_path / "water-frc-1.xyz", tmp_path / "water.log"
    log.write_text(outputs.cp2k_log(frames[:1]))
    assert_frames(read(log), frames[:1], [*POTENTIAL, "total_charge"])
    forces.write_text(outputs.cp2k_trajectory(frames, forces=True))
    with pytest.raises(ValueError, match="it holds forces"):
        read(forces)

    positions.write_text(outputs.cp2k_trajectory(frames))
    for files in ([positions], [forces], [forces, positions]):
        assert_frames(read(files, cell=frames[0].cell), frames, POTENTIAL[:2])
    with pytest.warns(UserWarning, match="give --cell"):
        read(positions)
    log.write_text(outputs.cp2k_log(frames))
    assert_frames(read(log), frames, POTENTIAL)

    (tmp_path / "water-1.cell").write_text("".join(outputs.rows([n, 0, *frames[0].cell.ravel(), 1]) for n in range(4)))
    lines = forces.read_text().splitlines(keepends=True)
    forces.write_text("".join(lines[:5] + lines[10:]))
    found, notes = read_noting(positions)
    assert "no forces" in notes and "forces" not in found[1].calc.results
    assert_frames(found[2:], frames[2:], POTENTIAL[:2])
    forces.write_text(outputs.cp2k_trajectory(frames[::-1], forces=True))
    with pytest.raises(ValueError, match="not of one run"):
        read(positions)


@pytest.mark.parametrize(("title", "sign"), [("Stress:", -1), ("Virial:", 1)])
def test_mlips_other_stresses(title, sign, tmp_path):
    (tmp_path / "a.cfg").write_text(outputs.mlip(outputs.frames(), title, sign))
    assert_frames(read(tmp_path / "a.cfg", elements=["O", "H"]), outputs.frames(), POTENTIAL)


def test_ipi_in_angstrom_and_of_other_quantities(tmp_path):
    (tmp_path / "a.xyz").write_text(text := outputs.ipi(outputs.frames(), "angstrom"))
    assert_frames(read(tmp_path / "a.xyz"), outputs.frames(), [])
    (tmp_path / "a.xyz").write_text(text.replace("x_centroid", "forces"))
    with pytest.raises(ValueError, match="it holds forces"):
        read(tmp_path / "a.xyz")


def test_lammps_dumps_of_a_real_run(lammps, tmp_path):
    commands = f"""clear
        units metal
        region box prism -1 5 0 6 1 7 1 -0.5 0.7
        create_box 2 box
        create_atoms 1 random 4 1 box overlap 2.2
        create_atoms 2 random 4 2 box overlap 2.2
        mass 1 15.999
        mass 2 2.014
        pair_style morse 2.5
        pair_coeff * * 0.3 1.5 2.2
        velocity all create 3000 1
        fix 1 all nve
        dump a all custom 100 {tmp_path}/a id mass xu yu zu vx vy vz fx fy fz
        dump b all custom 100 {tmp_path}/b id type xs ys zs ix iy iz
        dump c all xyz 100 {tmp_path}/c
        dump_modify a units yes time yes format float %.12g
        dump_modify b format float %.12g
        run 200
        undump a
        undump b
        undump c"""
    lammps.commands_string(commands)
    by_mass, by_type = read(tmp_path / "a"), read(tmp_path / "b", elements=["O", "D"])
    assert_frames(by_type, by_mass, [])
    last = by_mass[-1]
    assert last.get_chemical_formula() == "H4O4" and last.info["time_fs"] == pytest.approx(200)
    assert last.get_masses() == pytest.approx(by_type[-1].get_masses(), abs=1e-3)
    assert last.get_kinetic_energy() == pytest.approx(lammps.get_thermo("ke"), rel=1e-5)
    assert last.get_volume() == pytest.approx(216) and last.get_forces().any()
    plain = read(tmp_path / "c", elements=["O", "H"], cell=last.cell)[-1]
    assert plain.get_all_distances(mic=True) == pytest.approx(last.get_all_distances(mic=True), abs=1e-4)
    with pytest.raises(ValueError, match="types 1 to 2; name them in order with --elements"):
        read(tmp_path / "b")


def test_magres_with_some_atoms_unlabelled(tmp_path):
    (tmp_path / "a.magres").write_text(outputs.magres(frames := outputs.frames(1)))
    (atoms,) = read(tmp_path / "a.magres")
    assert_frames([atoms], frames, [])
    assert atoms.arrays["ms"][:2].ravel() == pytest.approx(frames[0].arrays["born_effective_charges"][:2].ravel())
    assert np.isnan(atoms.arrays["ms"][2]).all()


def test_npz(tmp_path):
    frames, kcal = outputs.frames(periodic=False), units.kcal / units.mol
    R, E, F = (np.array([labels_of(atoms)[name] for atoms in frames]) for name in ("positions", "energy", "forces"))
    np.savez(tmp_path / "a", nuclear_charges=[8, 1, 1], coords=R, energies=E / kcal, forces=F / kcal)
    atomic = {"R": R / units.Bohr, "E": E[:, None] / units.Hartree, "F": F / outputs.FORCE}
    np.savez(tmp_path / "b", z=[8, 1, 1], **atomic, r_unit="Bohr", e_unit=b"Hartree", notes=np.array({}))
    for name in ("a.npz", "b.npz"):
        assert_frames(read(tmp_path / name), frames, POTENTIAL[:2])
    np.savez(tmp_path / "c", x=R)
    with pytest.raises(ValueError, match="it has the keys x; expected nuclear_charges"):
        read(tmp_path / "c.npz")


def test_pymatgen_in_its_usual_arrangements(tmp_path):
    if not find_spec("pymatgen"):
        unavailable("needs pymatgen-core")
    from pymatgen.core import Structure

    frames = outputs.frames()
    records = [
        {"structure": Structure(a.cell, a.numbers, a.get_scaled_positions(wrap=False)).as_dict(), **labels_of(a)}
        for a in frames
    ]
    records = [{key: record[key] for key in ("structure", "energy", "forces")} for record in records]
    keys = list(records[0])
    arrangements = [
        records,
        {key: {str(k): record[key] for k, record in enumerate(records)} for key in keys},
        {"columns": keys, "data": [list(record.values()) for record in records]},
        {"mp-1": {f"mp-1-{k}": record for k, record in enumerate(records)}},
        [{"structure": r["structure"], "outputs": {key: r[key] for key in keys[1:]}} for r in records],
    ]
    for content in arrangements:
        (tmp_path / "a.json").write_text(json.dumps(content, default=np.ndarray.tolist))
        assert_frames(read(tmp_path / "a.json"), frames, POTENTIAL[:2])


@pytest.mark.parametrize("padded", [False, True])
def test_deepmd_labels_of_selected_types(padded, tmp_path):
    (tmp_path / "type.raw").write_text("1 0 1")
    (tmp_path / "nopbc").touch()
    np.savetxt(tmp_path / "coord.raw", outputs.frames(1)[0].positions.reshape(1, 9))
    np.savetxt(tmp_path / "atomic_dipole.raw", [[0, 0, 0, 1, 2, 3, 0, 0, 0] if padded else [1, 2, 3]])
    (atoms,) = read(tmp_path, elements=["O", "H"])
    np.testing.assert_equal(atoms.arrays["atomic_dipole"], [[np.nan] * 3, [1, 2, 3], [np.nan] * 3])


def test_isotopes_are_hydrogen_with_their_masses(tmp_path):
    for comment in ("water", "Properties=species:S:1:pos:R:3"):
        (tmp_path / "a.xyz").write_text(f"3\n{comment}\nO 0 0 0\nD 1 0 0\nt 0 1 0\n")
        assert not main(["inspect", str(tmp_path / "a.xyz"), "--out", str(tmp_path / "clean.xyz")])
        atoms = ase.io.read(tmp_path / "clean.xyz")
        assert str(atoms.symbols) == "OH2" and atoms.get_masses() == pytest.approx([15.999, 2.0141, 3.0160], abs=1e-3)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the pickle was opened",)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("data.pckl.gzip", gzip.compress(pickle.dumps(Trap()), mtime=0), "never opened.*read_pickle"),
        ("data.xyz", pickle.dumps(Trap()), "never opened"),
        ("notes.out", b"Dear reader,\n", "seems to be text that starts with 'Dear reader,'.*Supported: .*OUTCAR"),
        ("vaspout.h5", b"\x89HDF\r\n\x1a\n\0\0", "seems to be an HDF5 file.*Supported"),
        ("a.xyz.xz", lzma.compress(b"3\n")[:30] + bytes(30), "cannot be unpacked"),
        ("a.json", b'{"a": 1}', "Supported"),
        ("OUTCAR", b"", "seems to be empty"),
    ],
)
def test_an_unreadable_file_says_what_it_seems_to_be(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)


def test_a_missing_library_names_the_extra(monkeypatch, tmp_path):
    for name in ("pymatgen", "pymatgen.core"):
        monkeypatch.setitem(sys.modules, name, None)
    (tmp_path / "a.json").write_text('{"lattice": {}, "sites": []}')
    with pytest.raises(ValueError, match=r"needs pymatgen.*\[codes\]"):
        read(tmp_path / "a.json")
