"""The path that a GPU would take, on a stand-in device that refuses to mix with the CPU."""

import os
import subprocess
import sys

import pytest
from conftest import ROOT
from torch.utils import backend_registration

TESTS = ROOT / "tests"


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="needs a torch that takes a device back end written in Python",
)
def test_every_model_and_solver_runs_on_another_device():
    """In a process of its own, since torch cannot forget a device."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", TESTS / "device/cases.py"]
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
