"""What the terminal shows never ends a run."""

import io
import sys

import pytest
from helpers import labelled, molecule, small_model

from torchace_training import train


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", None])
def test_no_terminal_can_lose_a_fit(encoding, tmp_path, monkeypatch):
    frames = labelled([molecule(seed) for seed in range(3)], small_model(), ["dipole"])
    terminal = io.TextIOWrapper(io.BytesIO(), encoding) if encoding else ClosedPipe()
    monkeypatch.setattr(sys, "stdout", terminal)
    train(train=frames, model={"max_degree": [3]}, out=tmp_path)
    assert (tmp_path / "model.pt").exists() and (tmp_path / "report.html").exists()
    assert not encoding or b"prior width ~ degree" in terminal.buffer.getvalue()
