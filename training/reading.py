"""What torchace reads from a file, as ASE structures."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from torchace.io.frames import Frame, Reading, Source, keys_found, namesakes, read_frames
from torchace.io.readers.common import RESULTS, with_labels
from torchace.options.values import configured
from torchace.properties import BUILT_IN

from .config import TargetConfig, TrainConfig
from .data.contradictions import Labelled, contradictions
from .data.labels import key_in, read_label
from .data.results import outdated_results
from .data.suspects import suspects
from .data.targets import Target, by_canonical_name, find_target, matching_keys


def read(
    source: Source,
    *,
    elements: Sequence[str] = (),
    cell: Any = None,
    total_charge: float | None = None,
    properties: Mapping[str, TargetConfig | Mapping[str, Any]] | None = None,
    moments_as_input: bool = False,
) -> list[Atoms]:
    """The structures as training sees them, with their labels under the built-in names and in ASE's units.

    Energies, forces, stress, dipole, charges and moments are the results of each structure's calculator. Other labels
    are in `info`, or in `arrays`. An atom without a label has NaN. Whatever looks wrong raises a warning.

    Args:
        source: Files, folders of DeePMD, or ASE structures.
        elements: The symbols of a file's integer types.
        cell: For frames without one, which it makes periodic: anything that `ase.cell.Cell.new` takes.
        total_charge: Of the frames that do not state theirs.
        properties: The key, unit, sign and order of labels, as in training: `{"stress": {"unit": "bar", "sign": -1}}`.
        moments_as_input: Make the labels `magmoms` the structures' `initial_magmoms`, which a magnetic model reads.
    """
    frames = read_frames(source, Reading(elements, total_charge, cell, moments_as_input))
    targets = built_in_targets(frames, configured(TrainConfig(), {"properties": properties or {}}).properties)
    labelled = with_their_labels(frames, targets)
    for note in [*suspects(frames, targets), *contradictions(labelled)]:
        warnings.warn(note, stacklevel=2)
    return [tidied(frame, labels, targets) for frame, labels in labelled]


def built_in_targets(frames: Sequence[Frame], configs: Mapping[str, TargetConfig]) -> list[Target]:
    """Those that have labels or options."""
    configs, keys = by_canonical_name(configs), sorted(set(keys_found(frames)) - namesakes(frames))
    if custom := configs.keys() - BUILT_IN.keys():
        raise ValueError(f"'{min(custom)}' is no built-in, so it has no unit or sign to be converted to")
    return [
        find_target(known, configs.get(name, TargetConfig()), frames)
        for name, known in BUILT_IN.items()
        if name in configs or matching_keys(name, TargetConfig(), keys)
    ]


def with_their_labels(frames: Sequence[Frame], targets: Sequence[Target]) -> list[Labelled]:
    return [(frame, {target.property.name: read_label(frame, target) for target in targets}) for frame in frames]


def tidied(frame: Frame, labels: Mapping[str, np.ndarray], targets: Sequence[Target]) -> Atoms:
    """A copy, in which each label stands in place of the entry that it was read from."""
    atoms, entries = frame.atoms.copy(), dict(frame.entries())
    results = {} if outdated_results(frame.atoms) else dict(getattr(frame.atoms.calc, "results", {}))
    for target in targets:
        p, key, label = target.property, key_in(frame, target), labels[target.property.name]
        if np.isnan(label).all():
            continue
        for place in (results, atoms.info, atoms.arrays):
            place.pop(key, None)
            if p.name in place:  # It was passed over for another key.
                kept = atoms.arrays if frame.is_per_atom(p.name) else atoms.info
                kept[f"unused_{p.name}"] = place.pop(p.name)
        value: Any = label.reshape(len(atoms), -1) if p.per_atom else label.reshape(p.shape)
        if p.per_atom and not p.rank:
            value = value[:, 0]
        elif p.per_atom and p.time_odd and np.size(entries[key]) == len(atoms):
            value = value[:, 2]  # Collinear moments stay signed numbers.
        if p.name in RESULTS:
            results[p.name] = value if value.ndim else value.item()
        elif p.is_pairwise:
            atoms.info[p.name] = value.reshape(3 * len(atoms), -1)
        else:
            (atoms.arrays if p.per_atom else atoms.info)[p.name] = value
    for key in results.keys() - set(RESULTS):
        (atoms.arrays if frame.is_per_atom(key) else atoms.info)[key] = results.pop(key)
    return with_labels(atoms, None, **results)
