"""Dipoles and polarizabilities through the calculator, beside MACE."""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import ase.io
import torch

from torchace import ACE, ACECalculator, Property
from torchace_training import read_config

from .timing import Comparison, interleaved

ROOT = Path(__file__).parents[2]
BETA = Property("beta", "ijk=jik=ikj")


def mace_python(given: Path | None) -> Path:
    """MACE pins an old e3nn, so it gets an environment of its own."""
    folder = Path(sys.prefix, "mace")
    if given is None and not (folder / "installed").exists():
        print("Installing MACE, which takes a few minutes the first time", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", str(folder)], check=True)
        install = ["install", "--quiet", "--constraint", str(ROOT / "constraints.txt"), "mace-torch==0.3.17"]
        subprocess.run([str(folder / "bin" / "pip"), *install], check=True)
        (folder / "installed").touch()
    return given or folder / "bin" / "python"


def water(options: Namespace) -> Iterator[Comparison]:
    yield _beside_mace(
        options, "liquid water, dipole and polarizability", "water_bulk", count=4, channels=16, cutoff=4.5
    )
    yield _beside_mace(options, "one Zundel cation, the same and β", "water_zundel", count=20, channels=32, cutoff=5.0)


def _beside_mace(options: Namespace, work: str, task: str, count: int, channels: int, cutoff: float) -> Comparison:
    config = read_config(ROOT / "configs" / "benchmarks" / f"{task}.yaml")
    path = options.data / task / "test.xyz"
    model = ACE(replace(config.model, elements=("H", "O")), [BETA if t == "beta" else t for t in config.targets])
    for weight in model.parameters():  # Zero weights would be skipped.
        torch.nn.init.normal_(weight)
    calculator = ACECalculator(model)
    frames = [atoms.copy() for atoms in ase.io.read(path, f":{count}")]

    def ours() -> None:
        for atoms in frames:
            calculator.get_property("dipole", atoms)
            calculator.get_property("polarizability", atoms)

    command = [mace_python(options.mace_python), "-W", "ignore", Path(__file__).with_name("mace_peer.py")]
    arguments = map(str, [*command, path, count, channels, cutoff])
    with subprocess.Popen(list(arguments), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

        def theirs() -> None:
            assert peer.stdin and peer.stdout
            print(file=peer.stdin, flush=True)
            if "done\n" not in peer.stdout:  # This reads lines until that one comes, or the process ends.
                raise RuntimeError("MACE has failed")

        times = interleaved(ours, theirs, options.rounds, warm_up=2)
    return Comparison(work, f"MACE, {channels} channels, {cutoff:g} Å", times, sum(map(len, frames)))
