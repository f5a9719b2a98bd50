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
atoms = Atoms("Cu4", [[0, 0, 0], [0, 1.8, 1.8], [1.8, 0, 1.8], [1.8, 1.8, 0]], cell=[3.6] * 3, pbc=True)
atoms *= int(sys.argv[2])
atoms.rattle(0.05)
atoms.calc = ACECalculator(sys.argv[1])
atoms.get_forces()
"""

STEPS = """
import resource, time
times = []
for seed in range(2 + 20_000 // len(atoms)):
    atoms.rattle(0.002, seed=seed)
    start = time.perf_counter()
    atoms.get_forces()
    times.append((time.perf_counter() - start) / len(atoms) * 1e6)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
later = sorted(times[1:])
print(f"| {len(atoms):,} | {later[len(later) // 2]:.0f} | {times[0]:.0f} | {peak:.2f} |", end="")
"""


def _python(*arguments: object) -> Work:
    return lambda: subprocess.check_output([sys.executable, "-c", *map(str, arguments)], text=True)


def start_up(options: Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        save(convert(COPPER), path := Path(folder, "copper.pt"))
        times = interleaved(_python(START, path, 2), _python("import torch"), options.rounds)
    low, extra, high = np.percentile(times[:, 0] - times[:, 1], [25, 50, 75])
    yield f"\nA first prediction takes {extra:.2f} s ({low:.2f} to {high:.2f}) more than `import torch`."


def scaling(options: Namespace) -> Iterator[str]:
    yield "\n| Cu atoms | µs/atom | with a new list | Peak memory, GB |\n|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder:
        save(convert(COPPER), path := Path(folder, "copper.pt"))
        for atoms in options.atoms:
            yield str(_python(START + STEPS, path, int(np.ceil((atoms / 4) ** (1 / 3))))())
