"""Predictions in a process that was forked after its threads had run."""

import os
import signal

import numpy as np
import pytest
import torch
from helpers import crystal
from routes import given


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
