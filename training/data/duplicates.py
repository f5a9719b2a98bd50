"""Finding frames that are the same structure, also if they were moved, turned, wrapped, reordered or rounded."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from torchace import Property
from torchace.graph import total_charge
from torchace.inputs import read_input
from torchace.io.frames import Frame
from torchace.neighbours import distances

REACH = 4.5
"""A signature counts the neighbours within this distance, in Å."""

FEW_ATOMS = 100

TOLERANCE = 5e-5
"""Signatures of copies differ by less than this. They change by about as much as the positions do in Å."""


class _Signature(NamedTuple):
    """Numbers that two copies of a structure share, however each is placed and ordered."""

    mean: float  # of the values, to sort by
    frame: int
    values: np.ndarray


def earlier_copies(frames: Sequence[Frame], inputs: Collection[Property]) -> dict[int, int]:
    """Return, by the index of each frame that repeats an earlier one, the index of the first of them."""
    by_composition = defaultdict(list)
    for index, frame in enumerate(frames):
        by_composition[frame.atoms.get_chemical_formula(), total_charge(frame.atoms)].append(index)

    copies: dict[int, int] = {}
    for indices in by_composition.values():
        if len(indices) == 1:
            continue
        signatures = sorted(_signature(frames[index], index, inputs) for index in indices)
        grouped = set()
        for position, first in enumerate(signatures):
            if first.frame in grouped:
                continue
            group = [first.frame]
            for other in range(position + 1, len(signatures)):
                second = signatures[other]
                if second.mean - first.mean > TOLERANCE:
                    break
                if second.frame not in grouped and np.abs(second.values - first.values).max() <= TOLERANCE:
                    group.append(second.frame)
            grouped.update(group)
            original, *others = sorted(group)
            copies |= dict.fromkeys(others, original)
    return copies


def _signature(frame: Frame, index: int, inputs: Collection[Property]) -> _Signature:
    """Return a signature from two smooth counts of each atom's neighbours, the size of the whole, and the inputs."""
    atoms = frame.atoms
    pairs, lengths = distances(atoms, REACH)
    kinds = 1 + np.sin(atoms.numbers) / 2  # Any number near one that differs between elements.
    smooth = kinds[pairs].prod(0) * (1 - (lengths / REACH) ** 2) ** 2
    counts = [np.sort(np.bincount(pairs[0], terms, len(atoms))) for terms in (smooth, smooth * np.cos(2 * lengths))]
    if atoms.pbc.any():
        periodic = atoms.cell.array[atoms.pbc]
        size = abs(np.linalg.det(periodic @ periodic.T)) ** (0.5 / len(periodic))
    else:
        size = np.sqrt(atoms.positions.var(0).sum())
    given = [read_input(atoms, tensor).ravel() for tensor in inputs if tensor.name != "total_charge"]
    values = np.concatenate([*counts, [size, _separation(atoms)], *given])
    return _Signature(float(values.mean()), index, values)


def _separation(atoms: Atoms) -> float:
    """Return the mean distance of the atoms in Å, which tells apart the same molecules further apart in one box."""
    if not atoms.pbc.any() or len(atoms) > FEW_ATOMS or atoms.cell.lengths()[atoms.pbc].min() < 3 * REACH:
        return 0.0
    return float(atoms.get_all_distances(mic=True).mean())
