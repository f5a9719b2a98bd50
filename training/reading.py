"""What torchace reads from a file, as ASE structures."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from ase import Atoms

from torchace.io.frames import Reading, Source, read_frames
from torchace.options.values import configured

from .config import TargetConfig, TrainConfig
from .data.contradictions import contradictions
from .data.suspects import suspects
from .data.tidying import built_in_targets, tidied, with_their_labels


def read(
    source: Source,
    *,
    elements: Sequence[str] = (),
    cell: Any = None,
    total_charge: float | None = None,
    properties: Mapping[str, TargetConfig | Mapping[str, Any]] | None = None,
    moments_as_input: bool = False,
) -> list[Atoms]:
    """Read structures as training sees them, with their labels under the built-in names and in ASE's units.

    Whatever looks wrong raises a warning.

    Args:
        source: Files, folders of DeePMD, or ASE structures.
        elements: The symbols of a file's integer types, in order.
        cell: The cell of the frames that have none, which makes them periodic: anything that `ase.cell.Cell.new`
            takes, in Å and degrees.
        total_charge: The charge of the frames that do not state theirs, in e.
        properties: The key, unit, sign and order of labels, as in training: `{"stress": {"unit": "bar", "sign": -1}}`.
        moments_as_input: Make the labels `magmoms` the structures' `initial_magmoms`, which a magnetic model reads.

    Returns:
        Copies of the structures. Energies, forces, stress, dipole, charges and moments are the results of each one's
        calculator. Other labels are in `info`, or in `arrays`. An atom without a label has NaN.
    """
    frames = read_frames(source, Reading(elements, total_charge, cell, moments_as_input))
    targets = built_in_targets(frames, configured(TrainConfig(), {"properties": properties or {}}).properties)
    labelled = with_their_labels(frames, targets)
    for note in [*suspects(frames, targets), *contradictions(labelled)]:
        warnings.warn(note, stacklevel=2)
    return [tidied(frame, labels, targets) for frame, labels in labelled]
