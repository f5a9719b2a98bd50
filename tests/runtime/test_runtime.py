"""What a process meets: a fork, a cold cache, and an error on the command line."""

import logging
import os
import signal

import numpy as np
import pytest
import torch
from helpers import command, crystal, small_model
from routes import given

import torchace
from torchace import ACE
from torchace.kernels import backend


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_predicts_with_its_threads():
    model, atoms, before = given("fixed charges"), crystal() * 5, torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        torch.ones(10**6).exp()  # Large enough for OpenMP.
        expected = model.predict(atoms)["forces"]
        if not (child := os.fork()):
            status = 1
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(300)  # Only a child that hangs meets this.
                torch.ones(10**6).exp()
                status = not (np.allclose(model.predict(atoms)["forces"], expected) and torch.get_num_threads() == 2)
            finally:
                os._exit(status)
        assert os.waitpid(child, 0)[1] == 0
    finally:
        torch.set_num_threads(before)


def add_one(x):
    return x + 1


def test_compiling_is_announced_once_and_only_with_a_cold_cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    counts = []
    for _ in ("cold", "warm"):
        backend._announce_compiling.cache_clear()
        caplog.clear()
        monkeypatch.setattr(add_one, "__qualname__", "add_one")
        with caplog.at_level(logging.WARNING, "torchace"):
            compiled = backend.kernel(add_one)
            assert (compiled(1), compiled(1.5)) == (2, 2.5)
        counts.append(sum("compiling its kernels" in message for message in caplog.messages))
    assert counts == [1, 0]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchace.save(small_model(["energy"], (2,)), "model.pt")
    crystal().write("frames.xyz")


def test_an_internal_error_does_not_pass_for_a_mistake_of_the_users(files, monkeypatch, capsys):
    monkeypatch.setattr(ACE, "predict", lambda *_: np.ones(2) + np.ones(3))
    assert command("predict model.pt frames.xyz --out out.xyz") == 1
    said = capsys.readouterr().err
    assert said.startswith("torchace: internal error: ValueError in prediction.py") and "--debug" in said
    assert "frames.xyz" in said and "Traceback" not in said
    for line in (
        "--debug predict model.pt frames.xyz --out out.xyz",
        "predict model.pt frames.xyz --out out.xyz --debug",
    ):
        assert command(line) == 1
        said = capsys.readouterr().err
        assert "Traceback" in said and "np.ones(2) + np.ones(3)" in said


def test_a_mistake_of_the_users_is_no_internal_error(files, capsys):
    atoms = crystal()
    atoms.positions[1] = atoms.positions[0]
    atoms.write("frames.xyz")
    assert command("predict model.pt frames.xyz --out out.xyz") == 1
    assert capsys.readouterr().err.startswith("torchace: error: frames.xyz")
    assert command("train --train frames.xyz --basis.size 5 --debug --solver nothing") == 1
    said = capsys.readouterr().err
    assert "Traceback" in said and said.splitlines()[-1].startswith("torchace: error: ")
