"""Compare `select` with random choice and with ranking by uncertainty, on a pool with many near-copies.

    python scripts/selection.py ../shared/bench/acac [--copies 35]

The folder holds train.xyz and test.xyz, with energies and forces. For each seed, the pool has some of the training
frames once, and a few of them many times, shaken a little and with labels to match. All methods start from the same
few frames, add batches, and are scored by the test error of the forces. The fit's settings are the same throughout.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from torchace import ACE
from torchace_training import evaluate, read, select, train

POOL, REPEATED = 500, 10
"""The frames in the pool, and how many of them have near-copies, as where a trajectory dwells."""

SHAKE = 2e-4
"""Å. The forces change by a few meV/Å, which is far below the models' errors."""

FIRST, BATCH, LABELS = 4, 8, 20
"""`select` gets this many labels, and the others twice as many."""

Chooser = Callable[[ACE, list[Atoms], int, np.random.Generator], list[int]]


def by_select(model: ACE, pool: list[Atoms], count: int, rng: np.random.Generator) -> list[int]:
    return [atoms.info["pool_index"] for atoms in select(model, pool, count)]


def by_uncertainty(model: ACE, pool: list[Atoms], count: int, rng: np.random.Generator) -> list[int]:
    doubts = [model.uncertainty(atoms, ["forces"])["forces_structure_uncertainty"] for atoms in pool]
    return np.argsort(doubts)[-count:].tolist()


def near_copy(original: Atoms, rng: np.random.Generator) -> Atoms:
    atoms, forces = original.copy(), original.get_forces()
    moves = rng.normal(0, SHAKE, forces.shape)
    atoms.positions += moves
    energy = original.get_potential_energy() - np.sum(forces * moves)
    atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
    return atoms


def errors(frames: list[Atoms], test: list[Atoms], size: int, copies: int, seed: int) -> dict[str, float]:
    def fitted(labelled: list[Atoms]) -> ACE:
        return train(train=labelled, targets=["energy", "forces"], basis={"size": size}, out=None, quiet=True).model

    def error(model: ACE) -> float:
        return evaluate(model, test)["forces"]["rmse"]

    def after_batches(choose: Chooser) -> float:
        labelled, left, model = list(first), list(pool), initial
        while len(labelled) < LABELS:
            for index in sorted(choose(model, left, BATCH, rng), reverse=True):
                labelled.append(left.pop(index))
            model = fitted(labelled)
        return error(model)

    rng = np.random.default_rng(seed)
    drawn = [frames[index] for index in rng.permutation(len(frames))]
    first, pool = drawn[:FIRST], drawn[FIRST : FIRST + POOL - REPEATED * copies]
    pool += [near_copy(atoms, rng) for atoms in pool[:REPEATED] for _ in range(copies)]
    shuffled, initial = first + [pool[index] for index in rng.permutation(len(pool))], fitted(first)
    return {
        f"select, {LABELS} labels": after_batches(by_select),
        f"uncertainty alone, {LABELS}": after_batches(by_uncertainty),
        f"random, {LABELS}": error(fitted(shuffled[:LABELS])),
        f"random, {2 * LABELS}": error(fitted(shuffled[: 2 * LABELS])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--size", type=int, default=1000, help="of the basis")
    parser.add_argument("--copies", type=int, default=45, help="of each of the ten repeated frames")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    frames, test = read(arguments.task / "train.xyz"), read(arguments.task / "test.xyz")
    rows: list[list[float]] = []
    for seed in range(arguments.seeds):
        found = errors(frames, test, arguments.size, arguments.copies, seed)
        if not rows:
            print(f"| Seed | {' | '.join(found)} |\n{'|---' * (len(found) + 1)}|")
        rows.append(list(found.values()))
        print(f"| {seed} | {' | '.join(f'{1000 * x:.1f}' for x in rows[-1])} |", flush=True)
    print(f"| mean, meV/Å | {' | '.join(f'{1000 * x:.1f}' for x in np.mean(rows, axis=0))} |")


if __name__ == "__main__":
    main()
