"""Statistics of the distances in a set of frames."""

from collections.abc import Iterable, Sequence

import numpy as np
from ase.data import chemical_symbols

from torchace.io.frames import Frame
from torchace.neighbours import distances
from torchace.runtime.domain import BOND_RANGE


def _distances(frame: Frame, reach: float) -> tuple[np.ndarray, np.ndarray]:
    with frame.blamed():
        return distances(frame.atoms, reach)


def shortest_distances(frames: Iterable[Frame], reach: float = BOND_RANGE) -> dict[str, float]:
    """Return the shortest distance of each pair of elements in Å, keyed like `"H-O"`.

    Pairs that never come within `reach`, in Å, have none.
    """
    shortest = np.full((len(chemical_symbols),) * 2, np.inf)
    for frame in frames:
        pairs, lengths = _distances(frame, reach)
        np.minimum.at(shortest, tuple(frame.atoms.numbers[pairs]), lengths)
    found = np.argwhere(np.triu(np.isfinite(shortest)))
    return {f"{chemical_symbols[a]}-{chemical_symbols[b]}": float(shortest[a, b]) for a, b in found}


def radius_holding(frames: Sequence[Frame], count: float, limit: float) -> float:
    """Return the radius in Å within which an atom has `count` neighbours on average, but at most `limit`."""
    lengths = np.sort(np.concatenate([_distances(frame, limit)[1] for frame in frames]))
    index = round(count * sum(len(frame.atoms) for frame in frames))
    return float(lengths[index]) if index < len(lengths) else limit
