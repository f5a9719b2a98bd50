"""What needs a process of its own: the time to a first prediction, and peak memory."""

import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchace import convert, save

from .potentials import COPPER
from .timing import Work, interleaved

START = """
import sys
from ase import Atoms
from torchace import ACECalculator
def crystal(cells):
    atoms = Atoms("Cu4", [[0, 0, 0], [0, 1.8, 1.8], [1.8, 0, 1.8], [1.8, 1.8, 0]], cell=[3.6] * 3, pbc=True) * cells
    atoms.rattle(0.05)
    atoms.calc = ACECalculator(sys.argv[1])
    return atoms
atoms = crystal(int(sys.argv[2]))
atoms.get_forces()
"""
"""A first prediction. Its arguments are the model's file and the number of cells along each axis."""

STEPS = """
import pathlib, statistics, time
def step(atoms):
    atoms.rattle(0.002, seed=time.perf_counter_ns() % 2**32)
    start = time.perf_counter()
    atoms.get_forces()
    return (time.perf_counter() - start) / len(atoms) * 1e6
small = crystal(6)
for warm_up in (atoms, small, small):
    step(warm_up)
repeats = range(max(1, min(50, len(atoms) // len(small))))
times = [(step(atoms), statistics.mean(step(small) for _ in repeats)) for _ in range(int(sys.argv[3]))]
peak = int(pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
median = statistics.median(large for large, _ in times)
ratio = statistics.median(large / reference for large, reference in times)
print(f"| {len(atoms):,} | {median:.0f} | {ratio:.2f} | {peak:.2f} |", end="")
"""
"""Steps of a large and of a small crystal in turns. The peak memory is read from Linux."""


def _python(*arguments: object) -> Work:
    return lambda: subprocess.check_output([sys.executable, "-c", *map(str, arguments)], text=True)


def start_up(options: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "copper.pt")
        save(convert(COPPER), path)
        times = interleaved(_python(START, path, 2), _python("import torch"), options.rounds)
    low, extra, high = np.percentile(times[:, 0] - times[:, 1], [25, 50, 75])
    yield f"\nA first prediction takes {extra:.2f} s ({low:.2f} to {high:.2f}) more than `import torch`."


def scaling(options: Namespace) -> Iterator[str]:
    yield "\n| Cu atoms | µs/atom | Relative to 864 atoms | Peak memory, GB |\n|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "copper.pt")
        save(convert(COPPER), path)
        for atoms in options.atoms:
            cells = int(np.ceil((atoms / 4) ** (1 / 3)))
            rounds = max(1, min(9, 300_000 // atoms))
            run = _python(START + STEPS, path, cells, rounds)
            yield str(run())
