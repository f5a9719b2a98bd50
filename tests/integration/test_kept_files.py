"""Each command replaces its own earlier output, and nothing else."""

import shutil
from pathlib import Path

import ase.io
import pytest
import torch
from ase.build import bulk, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from helpers import command, small_model
from matplotlib.figure import Figure

import torchace
from torchace.io.phonopy_folder import write_phonopy_files
from torchace.io.plot_file import plot_of
from torchace.io.safe_write import claimed, is_own
from torchace_training import TrainConfig, predict, select, train
from torchace_training.output import folder as run_folder


@pytest.fixture(autouse=True)
def folder(formaldehyde, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("run").mkdir()
    shutil.copy(formaldehyde, "run/model.pt")
    ase.io.write("data.xyz", ase.io.read(example / "test.xyz", ":4"))
    molecule("H2CO").write("start.xyz")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def refused(line, capsys, message):
    before = contents()
    assert command(line) == 1
    assert message in capsys.readouterr().err and contents() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "taken"),
    [
        ("predict run start.xyz --out out.xyz", "out.xyz"),
        ("select run data.xyz --count 1 --out out.xyz", "out.xyz"),
        ("inspect start.xyz --out out.xyz", "out.xyz"),
        ("export run --out out.ts", "out.ts"),
        ("export run --out out.yace", "out.yace"),
        ("convert missing.yace --out out.pt", "out.pt"),
        ("md run start.xyz --time 0.01 --equilibrate 0.01 --temperature 9", "run.equilibration.log"),
        ("md run start.xyz --time 0.01", "run.traj"),
        ("spectra run start.xyz", "spectrum.csv"),
        ("spectra run start.xyz", "spectrum.modes.csv"),
        ("spectra run start.xyz --laser 532", "spectrum.raman.csv"),
        ("train --train data.xyz --out .", "metrics.json"),
        ("train --train data.xyz --out .", "report.html"),
        ("train --train data.xyz --out . --resume", "model.pt"),
        ("train --train data.xyz --out . --logger csv", "log/csv/metrics.csv"),
    ],
)
def test_a_users_file_is_refused_before_anything_is_written(line, taken, capsys):
    Path(taken).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy("data.xyz", taken)
    refused(line, capsys, f"{taken} exists")


@pytest.mark.parametrize(
    "line",
    [
        "export run --out run/model.pt",
        "predict run own.xyz --out ./run/../own.xyz",
        "train --train data.xyz --initial run --out run --overwrite",
        "train --train data.xyz --initial run/model.pt --out run --resume",
        "md run start.xyz --time 0.01 --overwrite",
    ],
)
def test_an_input_is_refused_though_it_is_of_our_own_kind(line, capsys):
    predict("run", "start.xyz", "own.xyz")
    Path("run.log").symlink_to("start.xyz")
    refused(line, capsys, "would overwrite")


def test_functions_are_guarded_as_commands_are():
    model, before = torchace.load("run"), contents()
    torch.save({"weights": torch.ones(3)}, "other.pt")
    for call in (
        lambda: torchace.export(model, "run/model.pt"),
        lambda: torchace.save(model, "other.pt"),
        lambda: torchace.save(model, "data.xyz"),
        lambda: predict(model, ase.io.read("data.xyz", ":"), "data.xyz"),
        lambda: select(model, Path().glob("d*.xyz"), 1, "data.xyz"),
    ):
        with pytest.raises(FileExistsError):
            call()
    assert before.items() <= contents().items() and "weights" in torch.load("other.pt")


@pytest.mark.parametrize(
    "line",
    [
        "predict run data.xyz --out out.xyz",
        "predict run data.xyz --out out.xyz.gz",
        "select run data.xyz --count 2 --out out.xyz",
        "inspect data.xyz --out out.xyz",
        "export small.pt --out out.yace",
    ],
)
def test_a_command_replaces_its_own_output(line):
    torchace.save(small_model(["energy"], (2,)), "small.pt")
    assert not command(line)
    first = contents()
    assert not command(line) and contents().keys() == first.keys()
    assert not [path for path in first if path.name.startswith(".")]


def test_frames_that_were_labelled_in_place_are_kept(capsys):
    line = "select run data.xyz --count 2 --out next.xyz"
    assert not command(line)
    refused("predict run data.xyz --out next.xyz", capsys, "next.xyz exists")
    frames = ase.io.read("next.xyz", ":")
    for atoms in frames:
        atoms.calc = SinglePointCalculator(atoms, energy=-1.0)
    ase.io.write("next.xyz", frames)
    refused(line, capsys, "has been changed")

    bare = molecule("H2CO")
    bare.info["pool_index"] = 3  # As an earlier release wrote it.
    bare.write("next.xyz")
    assert not command(line)


@pytest.mark.slow
def test_md_and_spectra_keep_their_plots_apart():
    assert not command("md run start.xyz --temperature 300 --time 0.002")
    plot = Path("run.png").read_bytes()
    for _ in range(2):
        assert not command("spectra run start.xyz --no-relax --vdos --laser 532 --out run.csv")
    assert Path("run.png").read_bytes() == plot
    assert sorted(map(str, Path().glob("*.png"))) == ["run.2.png", "run.png"]


def test_the_plots_of_an_earlier_release_are_told_apart():
    for inches, dpi, expected in ((7.5, 120, ["md"]), (7.5, 150, ["spectra"]), (6.4, 120, [])):
        Figure((inches, 0.1)).savefig("old.png", dpi=dpi)
        assert [name for name in ("md", "spectra") if is_own(Path("old.png"), plot_of(name))] == expected


def test_overwrite_renames_what_is_not_ours():
    ase.io.write("run.traj", ase.io.read("data.xyz", ":"))
    labels = Path("run.traj").read_bytes()
    assert not command("md run start.xyz --time 0.002 --overwrite")
    assert Path("run.original.traj").read_bytes() == labels and len(ase.io.read("run.traj", ":")) == 2


@pytest.mark.slow
def test_a_folder_of_training_keeps_what_the_user_wrote():
    options = {"train": "data.xyz", "targets": ["energy"], "model": {"max_degree": [2]}, "out": "fit", "quiet": True}
    with run_folder.claimed_folder(TrainConfig(out="fit")), pytest.raises(FileExistsError, match="another run"):
        train(**options)
    run = train(**options)
    before = contents()
    run_folder.save_model(run.model, run.config)
    assert contents().keys() <= before.keys()

    edited = Path("fit/config.yaml").read_text() + "# Try a longer cutoff.\n"
    Path("fit/config.yaml").write_text(edited)
    Path("fit/report.html").write_text("Mine")
    with pytest.warns(UserWarning, match="kept as"):
        train("fit/config.yaml", out="fit", overwrite=True, quiet=True)
    assert Path("fit/config.original.yaml").read_text() == edited
    assert Path("fit/report.original.html").read_text() == "Mine"


def test_only_our_own_born_file_is_replaced_or_removed():
    def write(*names):
        writers = dict.fromkeys(("phonopy.yaml", "FORCE_CONSTANTS", *names), lambda path: Path(path).write_text("1\n"))
        write_phonopy_files("phonons", writers)

    born = Path("phonons/BORN")
    write("BORN")
    write("BORN")
    write()
    assert not born.exists()
    born.write_text("from DFT")
    write()
    with pytest.raises(FileExistsError, match="BORN exists"):
        write("BORN")
    assert born.read_text() == "from DFT" and len(list(born.parent.iterdir())) == 3


def test_spectra_checks_the_folder_for_phonopy_first(capsys):
    torchace.save(small_model(["energy"], (2,)), "small.pt")
    bulk("OH", "rocksalt", a=4.0).write("crystal.xyz")
    Path("FORCE_CONSTANTS").write_text("from DFT")
    refused("spectra small.pt crystal.xyz --vdos --phonopy .", capsys, "FORCE_CONSTANTS exists")


@pytest.mark.parametrize(
    ("line", "taken"),
    [
        ("md run start.xyz --time 0.01 --overwrite", "run.traj"),
        ("spectra run start.xyz", "spectrum.csv"),
        ("predict run data.xyz --out out.xyz", "out.xyz"),
    ],
)
def test_a_second_run_is_refused(line, taken, capsys):
    with claimed({Path(taken): plot_of("md")}):
        assert command(line) == 1
    assert "being written by another run" in capsys.readouterr().err
