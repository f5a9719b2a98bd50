"""Runs that are killed, interrupted or spread over processes give the result of a plain one."""

import os
import shutil
import signal
import time
from copy import deepcopy
from dataclasses import asdict

import ase.io
import pytest
import torch
from conftest import ROOT
from helpers import assert_same

import torchace
from torchace_training import train
from torchace_training.cli import main
from torchace_training.solvers.descent.base import PROGRESS_KEY, Descent

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_reports")]

DESCENTS = {
    "adam": {"solver": "adam", "model": {"max_degree": [4, 4]}},
    "lbfgs": {"model": {"max_degree": [4, 4], "embedding": "sqrt"}},
    "soap": {"model": {"preset": "small", "layer_order": 2, "l_max": 2}},
    "pairs": {"solver": "adam", "model": {"max_degree": [2]}},
    "narrow": {"model": {"channels": 2, "layers": 1, "layer_order": 2, "l_max": 1, "layer_radial": 4}},
}


@pytest.fixture(scope="module")
def frames(example):
    return ase.io.read(example / "train.xyz", ":23")


def fit(frames, kind, out, epochs=4, **options):
    # Of 21 frames, so that the last batch has one.
    descent = {"max_epochs": epochs, "batch_size": 5} | options.pop("descent", {})
    chosen = DESCENTS.get(kind, {"model": {"max_degree": [4, 4]}})
    return train(
        train=frames, targets=["energy", "forces", "dipole"], descent=descent, out=out, quiet=True, **chosen | options
    )


def stopping_in_epoch(monkeypatch, epoch, stop):
    original = Descent.shared_loss

    def shared_loss(self, own):
        if self.progress.epoch == epoch - 1:
            stop()
        return original(self, own)

    monkeypatch.setattr(Descent, "shared_loss", shared_loss)


class KilledError(Exception):
    pass


def kill():
    raise KilledError


@pytest.mark.parametrize(("kind", "epoch"), [("adam", 1), ("adam", 3), ("lbfgs", 3), ("soap", 3)])
def test_a_killed_run_resumes_to_the_same_result(frames, kind, epoch, tmp_path, monkeypatch):
    expected = fit(frames, kind, tmp_path / "whole").model.state_dict()
    with monkeypatch.context() as patch, pytest.raises(KilledError):
        stopping_in_epoch(patch, epoch, kill)
        fit(frames, kind, tmp_path / "run")
    if epoch > 1:
        with pytest.raises(FileExistsError, match="--resume to finish it"):
            fit(frames, kind, tmp_path / "run")
        with pytest.raises(ValueError, match="other options or data"):
            fit(frames[1:], kind, tmp_path / "run", resume=True)
    actual = fit(frames, kind, tmp_path / "run", resume=True).model.state_dict()
    assert all(torch.equal(actual[name], value) for name, value in expected.items())
    assert len({(tmp_path / name / "log" / "metrics.csv").read_text() for name in ("run", "whole")}) == 1


@pytest.mark.parametrize("kind", ["pairs", "narrow"])
def test_a_released_checkpoint_resumes(frames, kind, tmp_path, monkeypatch):
    """Each was written by the release that introduced its format, in a run killed in epoch 3. Never write it again."""
    path = ROOT / "tests" / "formats" / f"2_{kind}.ckpt"
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(path, tmp_path / "checkpoints" / "last.ckpt")
    with pytest.raises(ValueError, match="other options or data"):
        fit(frames, kind, tmp_path, resume=True, descent={"radial_smoothness": 2})

    restored = {}

    def remember(solver):
        weights, optimizer = deepcopy((solver.state_dict(), solver.optimizer.state_dict()))
        restored.update(weights=weights, optimizer=optimizer["state"], progress=asdict(solver.progress))

    monkeypatch.setattr(Descent, "on_train_start", remember)
    fit(frames, kind, tmp_path, resume=True)
    saved, finished = (torch.load(each) for each in (path, tmp_path / "checkpoints" / "last.ckpt"))
    assert saved["optimizer_states"][0]["state"] and saved[PROGRESS_KEY]["epoch"] == 2
    exactly = {"rtol": 0, "atol": 0}
    torch.testing.assert_close(restored["weights"], saved["state_dict"], **exactly)
    torch.testing.assert_close(restored["optimizer"], saved["optimizer_states"][0]["state"], **exactly)
    torch.testing.assert_close(restored["progress"], saved[PROGRESS_KEY], **exactly)
    history = finished[PROGRESS_KEY]["history"]
    assert history[:3] == saved[PROGRESS_KEY]["history"] and [row["epoch"] for row in history[3:]] == [3, 4]
    assert history[-1]["train_loss"] < history[1]["train_loss"]


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_its_best_model(frames, number, tmp_path, monkeypatch):
    stopping_in_epoch(monkeypatch, 3, lambda: (os.kill(os.getpid(), number), time.sleep(0.01)))
    with pytest.raises(KeyboardInterrupt):
        fit(frames, "adam", tmp_path)
    left, best = (torchace.load(path).predict(frames[0]) for path in (tmp_path, tmp_path / "checkpoints" / "best.ckpt"))
    assert_same(left["forces"], best["forces"])


def test_resume_leaves_another_run_alone(frames, tmp_path):
    fit(frames, "direct", tmp_path, resume=True)
    with pytest.raises(ValueError, match="other options or data"):
        fit(frames[1:], "direct", tmp_path, resume=True)


def test_a_config_in_the_folder_of_its_run_is_kept(frames, tmp_path):
    (tmp_path / "config.yaml").write_text("# Mine")
    fit(frames, "direct", tmp_path)
    assert (tmp_path / "config.original.yaml").read_text() == "# Mine"


def test_resuming_runs_no_code_from_the_checkpoint(frames, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "checkpoints").mkdir()
    torch.save({"state_dict": Payload()}, tmp_path / "checkpoints" / "last.ckpt")
    with pytest.raises(ValueError, match="damaged"):
        fit(frames, "adam", tmp_path, resume=True)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("kind", "tolerance"), [("direct", 1e-7), ("adam", 1e-7), ("soap", 1e-2)])
def test_two_processes_give_the_result_of_one(frames, kind, tolerance, tmp_path):
    """Layers are trained in single precision, and rounding errors grow from step to step."""
    one, two = (fit(frames, kind, tmp_path / str(count), 1, devices=count).model for count in (1, 2))
    for name, value in one.predict(frames[0], ["forces", "dipole"]).items():
        assert_same(two.predict(frames[0])[name], value, name, tolerance)
    one, two = ({path.relative_to(folder) for path in folder.rglob("*")} for folder in sorted(tmp_path.iterdir()))
    assert one == two


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model.max_degree 30 30 30 30", "lower model.max_degree"),
        ("--model.max_degree 90 90 --model.l_weight 0.1", "the limit of l is"),
        ("--model.max_degree" + " 20" * 13, "the limit is 12"),
        ("--accelerator tpu", "cannot use 1 of the accelerator 'tpu'"),
        ("--cutoff 4", "did you mean 'model.cutoff'"),
        ("--solver adm", "'direct', 'adam', 'lbfgs', 'soap'"),
        ("--properties.dipole.frame_error 1", "frame_error is an option of per-atom"),
        ("--num_nodes 2", "need a launcher"),
        ("--solver adam --descent.learning_rate 1e300 --model.max_degree 3 3", "the loss is"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(example, options, message, tmp_path, capsys):
    assert main(["train", "--train", str(example / "test.xyz"), "--out", str(tmp_path), *options.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
