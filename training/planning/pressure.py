"""Whether any label has determined a model's pressure.

Forces in cells of one volume say nothing about a term of the energy that depends on the density alone. That takes
labels of the stress, or energies at several volumes.
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from torchace.runtime.base import Model
from torchace.runtime.domain import is_condensed
from torchace.runtime.pressure import DETERMINED

from ..data.dataset import Dataset

VOLUME_RANGE = 0.02
"""Energies determine the pressure if the volumes of otherwise like cells differ by this share or more."""


def pressure_record(model: Model, data: Dataset, fresh: bool, condensed: bool) -> dict[str, bool]:
    """Return what this training adds to the model's metadata. If the frames are `condensed`, none is a molecule."""
    if "energy" not in model.properties:
        return {}
    if _determines_pressure(data, model.cutoff, condensed):
        return {DETERMINED: True}
    return {DETERMINED: False} if fresh else {}


def _determines_pressure(data: Dataset, cutoff: float, condensed: bool) -> bool:
    cells = []
    for frame, labels, _ in data.examples:
        if "stress" in labels and np.isfinite(labels["stress"][0, ::4]).all():
            return True
        if "energy" in labels and np.isfinite(labels["energy"]).all() and frame.atoms.pbc.all():
            cells.append(frame.atoms)
    return _volume_range([atoms for atoms in cells if condensed or is_condensed(atoms, cutoff)]) >= VOLUME_RANGE


def _volume_range(cells: Sequence[Atoms]) -> float:
    """Return the range of ln V that neither the number of atoms nor the composition explains.

    So neither a vacancy nor a second material counts as a change of the volume.
    """
    if not cells:
        return 0.0
    sizes = np.array([len(atoms) for atoms in cells])
    elements = np.unique(np.concatenate([atoms.numbers for atoms in cells]))
    fractions = np.array([(atoms.numbers[:, None] == elements).mean(0) for atoms in cells])
    columns = np.hstack([sizes[:, None] == np.unique(sizes), fractions])
    volumes = np.log([atoms.cell.volume for atoms in cells])
    return float(np.ptp(volumes - columns @ np.linalg.lstsq(columns, volumes, rcond=1e-10)[0]))
