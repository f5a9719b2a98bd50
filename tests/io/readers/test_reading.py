"""Files as people have them."""

import gzip

import ase.db
import ase.io
import numpy as np
import pytest
from ase import units
from helpers import assert_same, crystal, labelled, molecule, small_model

import torchace
from torchace.io.frames import Reading, read_frames
from torchace_training import evaluate, predict, train
from torchace_training.cli import main

NAMES = ["energy", "forces", "stress", "dipole", "polarizability"]
SMALL = {"model": {"max_degree": [4, 4], "cutoff": 3.5}, "out": None}


@pytest.fixture(scope="module")
def frames():
    return labelled([crystal(seed) for seed in range(3)], small_model(), NAMES)


@pytest.fixture
def text(frames, tmp_path):
    ase.io.write(tmp_path / "clean.xyz", frames)
    return (tmp_path / "clean.xyz").read_text()


def assert_all_read(source, names=NAMES, **options):
    errors = evaluate(small_model(), source, **options)
    assert set(errors) == set(names) and errors["energy"]["count"] == 3
    assert max(error["rmse"] for error in errors.values()) < 1e-5


def fortran(text):
    def spelt(word):
        return (
            f"{float(word):.12E}".replace("E", "D")
            if "." in word and word.lstrip("-")[0].isdigit() and word[-1].isdigit()
            else word
        )

    return "".join(" ".join(map(spelt, line.split())) + "\n" for line in text.splitlines())


VARIANTS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "blank lines": lambda text: ("\n" + text.replace("\n4\n", "\n\n4\n") + "\n \n").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "fortran": lambda text: fortran(text).encode(),
    "lower case": lambda text: text.replace("\nO ", "\no ").replace("\nH ", "\nh ").encode(),
    "lower-case keywords": lambda text: text.replace("Lattice", "lattice").replace("Properties", "properties").encode(),
    "latin-1 comment": lambda text: text.replace("pbc=", "unit=Å pbc=").encode("latin-1"),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", ["frames.xyz", "frames.extxyz.gz"])
def test_text_variants_give_the_clean_result(text, variant, name, tmp_path):
    data = VARIANTS[variant](text)
    assert data != text.encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    assert_all_read(tmp_path / name)


@pytest.mark.parametrize(("cut", "message"), [(4, "middle of a number"), (30, "columns"), (250, "ends after")])
def test_a_truncated_file_names_its_frame(text, cut, message, tmp_path):
    (tmp_path / "cut.xyz").write_text(text[:-cut])
    with pytest.raises(ValueError, match=f"cut.xyz, frame 2: .*{message}"):
        read_frames(tmp_path / "cut.xyz")


def test_six_numbers_of_stress_or_virial(frames, tmp_path):
    frames = [atoms.copy() for atoms in frames]
    for atoms, (key, factor) in zip(
        frames, [("STRESS", 1), ("VIRIAL", -frames[1].get_volume()), ("STRESS", 1)], strict=True
    ):
        atoms.info = {key: factor * small_model().predict(atoms)["stress"][[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]}
    ase.io.write(path := tmp_path / "six.xyz", frames)
    path.write_text(path.read_text().replace("STRESS", "stress").replace("VIRIAL", "virial"))
    errors = evaluate(small_model(), path, {"stress": {"order": "xx yy zz xy xz yz"}})["stress"]
    assert errors["count"] == 27 and errors["rmse"] < 1e-6


def test_trajectories_databases_and_several_files(frames, tmp_path):
    ase.io.write(tmp_path / "first.traj", frames[0])
    with ase.db.connect(tmp_path / "rest.db") as database:
        for atoms in frames[1:]:
            database.write(atoms, data={"alpha": atoms.info["polarizability"]})
    assert_all_read([tmp_path / "first.traj", tmp_path / "rest.db"], properties={"polarizability": {"key": "alpha"}})


@pytest.mark.parametrize("raw", [False, True], ids=["npy", "raw"])
def test_deepmd(frames, raw, tmp_path):
    tables = {
        "coord": [atoms.positions for atoms in frames],
        "box": [atoms.cell.array for atoms in frames],
        "energy": [atoms.get_potential_energy() for atoms in frames],
        "force": [atoms.get_forces() for atoms in frames],
        "virial": [-atoms.calc.results["stress"] * atoms.get_volume() for atoms in frames],
    }
    (tmp_path / "system" / ("" if raw else "set.000")).mkdir(parents=True)
    (tmp_path / "system" / "type.raw").write_text("1\n0\n0\n1\n")
    for name, table in tables.items():
        table = np.reshape(table, (3, -1))
        np.savetxt(tmp_path / "system" / f"{name}.raw", table) if raw else np.save(
            tmp_path / "system" / "set.000" / name, table
        )
    with pytest.raises(ValueError, match="types 0 to 1; name them in order with --elements"):
        read_frames(tmp_path)
    assert_all_read(tmp_path, NAMES[:3], elements=["H", "O"])


def test_mlip(frames, tmp_path):
    def rows(table):
        return [" ".join(map(str, row)) for row in table]

    lines = []
    for atoms in frames:
        virial = (-atoms.calc.results["stress"] * atoms.get_volume())[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
        table = np.column_stack([range(4), atoms.numbers == 1, atoms.get_scaled_positions(), atoms.get_forces()])
        lines += [
            "BEGIN_CFG",
            "Size",
            "4",
            "Supercell",
            *rows(atoms.cell),
            "AtomData: id type direct_x direct_y direct_z fx fy fz",
        ]
        lines += [
            *rows(table),
            "Energy",
            str(atoms.get_potential_energy()),
            "PlusStress: xx yy zz yz xz xy",
            *rows([virial]),
            "END_CFG",
            "",
        ]
    (tmp_path / "frames.cfg").write_text("\n".join(lines))
    assert_all_read(tmp_path / "frames.cfg", NAMES[:3], elements=["O", "H"])
    (tmp_path / "frames.cfg").write_text("\n".join(lines[:-4]))
    with pytest.raises(ValueError, match=r"frame 2: .*ends before its 'END_CFG'"):
        read_frames(tmp_path / "frames.cfg", Reading(["O", "H"]))


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda atoms, k: None, None),
        (lambda atoms, k: atoms.set_positions(atoms.positions / units.Bohr), "are lengths in bohr"),
        (lambda atoms, k: atoms.set_positions(atoms.positions / 10), "are lengths in nm"),
        (lambda atoms, k: atoms.info.update(polarizability=atoms.info["polarizability"] * 14.4), "if it is in Å³"),
        (lambda atoms, k: atoms.calc.results.update(energy=atoms.calc.results["energy"] + 50 * (k == 7)), "frame 7"),
    ],
)
def test_inspect_warns(example, change, warning, tmp_path, capsys):
    frames = ase.io.read(example / "test.xyz", ":")
    for k, atoms in enumerate(frames):
        change(atoms, k)
    ase.io.write(tmp_path / "frames.xyz", frames)
    assert not main(["inspect", str(tmp_path / "frames.xyz")])
    assert warning in capsys.readouterr().out if warning else "warning" not in capsys.readouterr().out


def test_prediction_warns_once_of_atoms_closer_than_in_training(recwarn):
    frames = labelled([molecule(seed) for seed in range(5)], small_model(), ["dipole"])
    model, squeezed = train(train=frames, **SMALL, quiet=True).model, molecule()
    squeezed.positions *= 0.6
    predict(model, frames)
    assert not recwarn.list
    predict(model, [squeezed, squeezed])
    assert [warning.category for warning in recwarn] == [torchace.ExtrapolationWarning]
    with pytest.warns(torchace.ExtrapolationWarning, match="dipole was fitted to molecules"):
        predict(model, crystal())


@pytest.mark.slow
def test_a_cation_in_atomic_units_without_cell_or_charge(shared, tmp_path):
    path = shared / "inputs" / "zero_cell_atomic_units.xyz"
    options = "--targets mu alpha --properties.dipole.unit a.u. --properties.alpha.unit a.u."
    options += " --total-charge 1 --basis.size 200"
    assert not main(["train", "--train", str(path), "--out", str(tmp_path), *options.split()])
    (atoms, *_), errors = predict(tmp_path, path), evaluate(tmp_path, path)["dipole"]
    assert atoms.info["total_charge"] == 1 and not atoms.pbc.any()
    assert errors["rmse"] < 0.1 * errors["spread"]
    assert_same(atoms.get_dipole_moment(), atoms.info["mu"] * units.Bohr, tolerance=0.1)


def test_runner(shared):
    atoms = read_frames(shared / "inputs" / "input.data")[3].atoms
    assert atoms.info["total_charge"] == 1 and atoms.get_charges().sum() == pytest.approx(1, abs=1e-3)
    assert atoms.get_potential_energy() == pytest.approx(-381.9520122 * units.Hartree)
    assert 0.9 < np.sort(atoms.get_all_distances()[0])[1] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "targets", "magnetism"),
    [
        ("deepmd_polarizability", {}, {"polarizability"}, "none"),
        ("deepmd_spin", {}, {"energy", "forces", "magnetic_forces"}, "noncollinear"),
        ("collinear.cfg", {"elements": ["Fe"]}, {"energy", "forces", "stress"}, "collinear"),
        ("force_key_bracket_pbc.xyz", {}, {"energy", "forces"}, "none"),
        ("json_extra_axis.xyz", {"targets": ["dipole", "quadrupole"]}, {"dipole", "quadrupole"}, "none"),
        ("unwrapped_bulk.xyz", {}, {"dipole", "polarizability"}, "none"),
    ],
)
def test_real_files_train(shared, name, options, targets, magnetism):
    run = train(train=shared / "inputs" / name, **SMALL, quiet=True, **options)
    assert (set(run.config.targets), run.config.model.magnetism) == (targets, magnetism)
    assert all(np.isfinite(errors["rmse"]) for errors in run.metrics["train"].values())
