"""A restarted job supersedes the steps that it repeats, and files that merely number their steps alike lose nothing."""

import re

import numpy as np
import outputs
import pytest
from reading_checks import assert_frames, read_noting

from torchace.io.readers import restarts
from torchace.io.readers.restarts import Mark, superseded

pytestmark = pytest.mark.filterwarnings("ignore:.*(is large for|outlier)")

FRAMES = outputs.frames(7)
STEPS, KEPT = [0, 1, 2, 3, 2, 3, 4], [FRAMES[k] for k in (0, 1, 4, 5, 6)]


def renumbered(text, pattern, steps):
    numbers = iter(steps)
    return re.sub(rf"({pattern}\s*)\d+", lambda found: f"{found[1]}{next(numbers)}", text)


def kept_steps(steps, states=None):
    marks = [Mark(step, "water", state) for step, state in zip(steps, states or range(len(steps)), strict=True)]
    dropped = {index for each in superseded(marks) for index in each}
    return [index for index in range(len(steps)) if index not in dropped]


@pytest.mark.parametrize(
    ("steps", "kept"),
    [
        ([0, 10, 20, 30, 20, 30, 40], [0, 1, 4, 5, 6]),
        ([0, 10, 20, 20, 30], [0, 1, 3, 4]),
        ([0, 1, 2, 3, 4, 2], [0, 1, 5]),
        ([0, 1, 2, 3, 3, 4, 1, 2], [0, 6, 7]),
        ([0, 1, 2, 0, 1, 2, 1, 2], [0, 1, 2, 3, 6, 7]),
    ],
)
def test_the_later_job_supersedes(steps, kept):
    assert kept_steps(steps) == kept


@pytest.mark.parametrize("steps", [[0, 0, 0], [0, 1, 2, 0, 1, 2], [5, 3, 9, 1, 4], [0, 1, 2, 1, 7], [None, None]])
def test_independent_runs_and_single_structures_are_kept(steps):
    assert kept_steps(steps) == list(range(len(steps)))


def test_a_run_from_the_start_supersedes_only_if_it_is_the_same():
    assert kept_steps([0, 1, 0, 1, 2], "ababc") == [2, 3, 4]
    assert kept_steps([0, 1, 0, 1, 2], "abaxy") == [0, 1, 2, 3, 4]
    assert kept_steps([0, 0, 1], "aab") == [1, 2]


@pytest.mark.parametrize(
    ("write", "pattern"),
    [(outputs.lammps, "TIMESTEP"), (outputs.ipi, "Step:"), (outputs.aims, "Time step number +:")],
)
def test_every_trajectory_is_mended(write, pattern, tmp_path, monkeypatch):
    monkeypatch.setattr(restarts, "CHUNK", 50)
    (tmp_path / "run").write_text(renumbered(write(FRAMES), pattern, STEPS))
    found, notes = read_noting(tmp_path / "run")
    assert_frames(found, KEPT, [])
    assert [atoms.info["step"] for atoms in found] == [0, 1, 2, 3, 4] and "2 frames give way" in notes


def test_espressos_restart_keeps_its_clock(tmp_path):
    def job(frames, steps):
        text = outputs.espresso(frames).replace("     Forces", "     Entering Dynamics:    iteration = 0\n     Forces")
        return renumbered(text, "iteration =", steps)

    second = job(FRAMES[4:], [3, 4, 5]).replace("Time step", "Other")
    (tmp_path / "pw.out").write_text(job(FRAMES[:4], [1, 2, 3, 4]) + second)
    found, _ = read_noting(tmp_path / "pw.out")
    assert_frames(found, KEPT, ["energy"])
    assert [atoms.info["time_fs"] for atoms in found] == [0, 0.5, 1, 1.5, 2]


@pytest.mark.parametrize("written", [2, 3, 4])
def test_cp2ks_files_may_have_been_left_at_different_steps(written, tmp_path):
    rows = [*range(written), 4, 5, 6]
    forces = outputs.cp2k_trajectory([FRAMES[k] for k in rows], forces=True)
    (tmp_path / "a-pos-1.xyz").write_text(renumbered(outputs.cp2k_trajectory(FRAMES), "i =", STEPS))
    (tmp_path / "a-frc-1.xyz").write_text(renumbered(forces, "i =", [STEPS[k] for k in rows]))
    (tmp_path / "a-1.cell").write_text("".join(outputs.rows([STEPS[k], 0, *np.eye(3).ravel() * (9 + k)]) for k in rows))
    (tmp_path / "a-1.restart").write_text("&DFT\n  CHARGE -1\n  &MGRID\n  &END\n&END DFT\n&MM\n  CHARGE 2\n&END\n")
    found, _ = read_noting(tmp_path / "a-pos-1.xyz")
    assert [atoms.cell[0, 0] for atoms in found] == [9, 10, 13, 14, 15]
    for atoms, expected in zip(found, KEPT, strict=True):
        assert atoms.get_forces() == pytest.approx(expected.get_forces()) and atoms.info["total_charge"] == -1


@pytest.mark.parametrize("comment", [" Atoms. Timestep: {}", 'Timestep={} pbc="T T T" Lattice="9 0 0 0 9 0 0 0 9"'])
def test_lammps_xyz_dumps_are_mended(comment, tmp_path):
    blocks = (f"2\n{comment.format(step)}\nCu {k} 0 0\nNi {k} 2 0\n" for k, step in enumerate(STEPS))
    (tmp_path / "run.xyz").write_text("".join(blocks))
    found, notes = read_noting(tmp_path / "run.xyz")
    assert [atoms.positions[0, 0] for atoms in found] == [0, 1, 4, 5, 6] and "2 frames give way" in notes
