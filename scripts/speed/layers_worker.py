"""Answers each line of its input with one measurement. It uses only what every release has."""

import resource
import sys
import time
import warnings
from functools import cache
from itertools import combinations_with_replacement, pairwise
from typing import Any

import ase.io
import numpy as np
from ase import Atoms

import torchace

ELEMENTS = ("H", "C", "O")
LAYERS: dict[str, Any] = {"cutoff": 5.0, "channels": 32, "l_max": 3, "layer_radial": 10}


@cache
def structure(repeats: int) -> Atoms:
    """One molecule, or a crystal of them with about 40 neighbours for each atom."""
    atoms = ase.io.read(sys.argv[1], 0)
    if repeats:
        atoms.cell, atoms.pbc = np.ptp(atoms.positions, axis=0) + 1.8, True
        atoms = atoms.repeat(repeats)
    radii = {f"{a}-{b}": 0.6 for a, b in combinations_with_replacement(ELEMENTS, 2)}
    model = torchace.ACE(torchace.ModelConfig(ELEMENTS, core="zbl", core_radii=radii, **LAYERS), ["energy"])
    for weight in model.outputs.parameters():
        weight.data.normal_()
    atoms.calc = torchace.ACECalculator(model)
    return atoms


def forces(atoms: Atoms, calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        atoms.positions += 1e-5
        atoms.get_forces()
    return (time.perf_counter() - start) / calls


def epoch() -> float:
    """From the end of one to the end of the next, which includes the validation."""
    import pytorch_lightning

    from torchace_training import train

    ends: list[float] = []

    def note_the_end(*_: Any) -> None:
        ends.append(time.perf_counter())

    pytorch_lightning.LightningModule.on_train_epoch_end = note_the_end  # type: ignore[assignment]
    descent = {"max_epochs": 3, "batch_size": 5, "valid_fraction": 0.08}
    train(train=sys.argv[1], targets=["energy", "forces"], model=LAYERS, descent=descent, out=None, quiet=True)
    return min(b - a for a, b in pairwise(ends))


def memory() -> float:
    forces(structure(19), 1)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


MEASUREMENTS = {
    "molecule": lambda: forces(structure(0), 100),
    "periodic": lambda: forces(structure(4), 4),
    "epoch": epoch,
    "memory": memory,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(MEASUREMENTS[line.strip()](), flush=True)
