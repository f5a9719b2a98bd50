"""Dynamics in LAMMPS on one and on two MPI ranks, beside the calculator."""

import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchace import ACECalculator, ModelConfig, convert, save

from .electrostatics import random_model
from .potentials import COPPER, KELVIN, crystal, dynamics
from .timing import Comparison, seconds

CELLS = 20
"""Along each edge, which makes 32,000 atoms."""


def _in_lammps(model: Path, ranks: int, steps: int) -> tuple[float, int]:
    """The seconds for these steps, and the most ghosts that a rank holds."""
    launch = [Path(sys.executable).with_name("mpiexec"), "-hosts", "localhost", "-iface", "lo", "-n", ranks]
    worker = [sys.executable, Path(__file__).with_name("ranks_worker.py"), model, CELLS, KELVIN, steps]
    return json.loads(subprocess.check_output(list(map(str, launch + worker))))


def lammps(options: Namespace) -> Iterator[Comparison]:
    atoms = crystal(cells=CELLS)
    cases = {
        "PACE's Cu": (convert(COPPER), 20),
        "two layers of 32 channels": (random_model(ModelConfig(("Cu",), 5.0, r0=2.5, channels=32, l_max=3)), 2),
    }
    for name, (model, steps) in cases.items():
        in_ase = dynamics(atoms, ACECalculator(model), steps)
        in_ase()
        with tempfile.TemporaryDirectory() as folder:
            save(model, path := Path(folder, "model.pt"))
            rows = [
                (*_in_lammps(path, 1, steps), *_in_lammps(path, 2, steps), seconds(in_ase))
                for _ in range(options.rounds)
            ]
        times, work, count = np.array(rows), f"{len(atoms):,} atoms in LAMMPS, {name}", steps * len(atoms)
        yield Comparison(f"{work}, one rank", "the calculator", times[:, [0, 4]], count)
        yield Comparison(f"{work}, two ranks, with {rows[0][3]:,} ghosts each", "one rank", times[:, [2, 0]], count)
