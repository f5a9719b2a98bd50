"""What a run tells Lightning's loggers."""

import csv
import json
import signal
import sys

import ase.io
import pytest
import torch
import yaml
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from torchace_training import train
from torchace_training.cli import main
from torchace_training.fit import loggers
from torchace_training.solvers.descent.base import Descent

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_reports")]


class Recorder(Logger):
    name = version = "recorder"

    def __init__(self):
        self.options, self.rows, self.endings = [], [], []

    def log_hyperparams(self, params):
        self.options.append(params)

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, metrics))

    def finalize(self, status):
        self.endings.append(status)

    def __reduce__(self):
        raise AssertionError("a logger must stay in the first process")


@pytest.fixture(scope="module")
def frames(example):
    return ase.io.read(example / "train.xyz", ":12")


def fit(frames, out, solver="adam", **options):
    small = {"model": {"max_degree": [3, 3]}, "descent": {"max_epochs": 3}}
    return train(train=frames, targets="dipole", solver=solver, out=out, quiet=True, **small, **options)


def events(out):
    return EventAccumulator(str(out / "log" / "tensorboard")).Reload()


def column(path, name):
    with path.open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def interrupt_second_epoch(monkeypatch):
    original = Descent.shared_loss

    def shared_loss(self, own):
        if self.progress.epoch == 1:
            signal.raise_signal(signal.SIGINT)
        return original(self, own)

    monkeypatch.setattr(Descent, "shared_loss", shared_loss)


def test_tensorboard_and_csv_get_the_losses_the_options_and_the_errors(example, tmp_path):
    line = "--targets dipole --solver adam --descent.max_epochs 2 --model.max_degree 3 3 --logger tensorboard csv"
    assert main(["train", "--train", str(example / "test.xyz"), "--out", str(tmp_path), *line.split()]) == 0
    found, losses = events(tmp_path), column(tmp_path / "log" / "metrics.csv", "valid_loss")
    assert [event.step for event in found.Scalars("valid_loss")] == [0, 1, 2]
    assert [event.value for event in found.Scalars("valid_loss")] == pytest.approx(losses)
    assert column(tmp_path / "log" / "csv" / "metrics.csv", "valid_loss") == losses

    rmse = json.loads((tmp_path / "metrics.json").read_text())["valid"]["dipole"]["rmse"]
    assert [(event.step, event.value) for event in found.Scalars("valid/dipole/rmse")] == [(2, pytest.approx(rmse))]
    assert column(tmp_path / "log" / "csv" / "metrics.csv", "valid/dipole/rmse") == [rmse]

    session = parse_session_start_info_plugin_data(found.PluginTagToContent("hparams")[SESSION_START_INFO_TAG])
    assert session.hparams["model/cutoff"].number_value == 5.0
    assert yaml.safe_load((tmp_path / "log" / "csv" / "hparams.yaml").read_text())["solver"] == "adam"


def test_the_direct_solver_logs_its_errors_to_names_and_objects(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # As in one of several separate runs under srun.
    run = fit(frames, tmp_path, "direct", logger=[recorder := Recorder(), "tensorboard"])
    ((step, errors),) = recorder.rows
    assert (step, errors["train/dipole/mae"]) == (0, run.metrics["train"]["dipole"]["mae"])
    assert [options["model"]["cutoff"] for options in recorder.options] == [5.0]
    assert recorder.endings == ["success"]
    assert events(tmp_path).Scalars("train/dipole/mae")[0].value == pytest.approx(errors["train/dipole/mae"])

    (notes := tmp_path / "log" / "tensorboard" / "notes.txt").touch()
    fit(frames, tmp_path, "direct", overwrite=True)
    assert list(notes.parent.iterdir()) == [notes]


@pytest.mark.usefixtures("interruptible")
def test_an_interrupted_run_finalises_its_loggers_and_resumes_with_others(frames, tmp_path, monkeypatch):
    expected = fit(frames, tmp_path / "whole").model.state_dict()
    out = tmp_path / "run"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_second_epoch(patch)
        fit(frames, out, logger=[recorder := Recorder(), "tensorboard"])
    assert recorder.endings == ["failed"]
    assert [event.step for event in events(out).Scalars("valid_loss")] == [0, 1]

    for logger in (None, ["csv", "tensorboard"]):  # The second time, no epoch is left to do.
        actual = fit(frames, out, resume=True, logger=logger).model.state_dict()
        assert all(torch.equal(actual[name], value) for name, value in expected.items())
    assert [event.step for event in events(out).Scalars("valid_loss")] == [0, 1, 2, 3]
    assert (out / "log" / "metrics.csv").read_text() == (tmp_path / "whole" / "log" / "metrics.csv").read_text()


def test_two_processes_log_once(frames):
    fit(frames, None, devices=2, logger=(recorder := Recorder()))
    assert [step for step, row in recorder.rows if "valid_loss" in row] == [0, 1, 2, 3]
    assert recorder.endings == ["success"]


def test_wandb_and_mlflow_are_told_to_write_into_the_folder(frames, tmp_path, monkeypatch):
    opened = []

    class StandIn(Recorder):
        def __init__(self, *_, **settings):
            super().__init__()
            self.settings, self.experiment = settings, self
            opened.append(self)

        def finish(self):
            self.endings.append("finished")

    monkeypatch.setattr(loggers, "find_spec", lambda _: True)
    monkeypatch.setattr(loggers, "WandbLogger", type("Wandb", (StandIn,), {}))
    monkeypatch.setattr(loggers, "MLFlowLogger", StandIn)
    fit(frames, tmp_path, "direct", logger=["wandb", "mlflow"])
    wandb, mlflow = opened
    assert (wandb.settings["offline"], wandb.settings["save_dir"]) == (True, tmp_path / "log" / "wandb")
    assert mlflow.settings["tracking_uri"] == f"sqlite:///{tmp_path.as_posix()}/log/mlflow/mlflow.db"
    assert (wandb.endings, mlflow.endings) == (["success", "finished"], ["success"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"logger": "tensorbord"}, "unknown logger 'tensorbord'; choose from csv, tensorboard, wandb, mlflow"),
        ({"logger": ["csv", "wandb"]}, "pip install wandb"),
        ({"logger": "csv", "out": None}, "writes into the run's folder"),
        ({"logger": 3}, "expected a Lightning Logger"),
    ],
)
def test_a_logger_that_cannot_work_is_refused_before_the_data_are_read(options, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    with pytest.raises(ValueError, match=message):
        train(train="missing.xyz", **{"out": tmp_path} | options)
    assert not any(tmp_path.iterdir())
