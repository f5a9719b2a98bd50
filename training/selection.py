"""Choosing which structures to label. docs/learning.md explains the method."""

import os
import warnings
from collections.abc import Iterable, Sequence
from copy import copy
from itertools import islice
from typing import Any

import numpy as np
import torch
from ase import Atoms

from torchace import ACE, Term
from torchace.io.console import SILENT, Console
from torchace.io.frames import Frame, Source, iterate_frames
from torchace.io.model_file import as_model
from torchace.io.provenance import MD_CHECKSUM
from torchace.io.supplements import reading_options
from torchace.io.writing import frames_output
from torchace.model.uncertainty import sampled_changes
from torchace.simulate.dynamics.simulation import has_simulated_forces

POOL_INDEX = "pool_index"

COPY = 1e-4
"""Frames are copies if their signatures differ by less than this share."""


def select(
    model: ACE | str | os.PathLike[str],
    pool: Source,
    count: int,
    out: str | os.PathLike[str] | None = None,
    *,
    targets: Sequence[str] | None = None,
    every: int = 1,
    elements: Sequence[str] | None = None,
    total_charge: float | None = None,
    cell: Any = None,
    terms: Sequence[Term | str] = (),
    console: Console = SILENT,
) -> list[Atoms]:
    """Pick structures that the model is uncertain about, each in another way, to be labelled next.

    Args:
        model: A model with uncertainties, or the path of its file or of its run's folder.
        pool: The files or ASE structures to pick from.
        count: How many structures to pick.
        out: An extended XYZ file to write them to.
        targets: The properties whose uncertainty counts. By default all that the model was trained on.
        every: Look only at every so many frames of the pool.
        elements: The symbols of a file's integer types, in order. By default they are those of the training.
        total_charge: The charge of the frames that do not state theirs, in e. By default it is that of the training.
        cell: The cell of the frames that have none, in Å: anything that `ase.cell.Cell.new` takes.
        terms: The added terms of a model that is given by its path, as for `torchace.load`.
        console: The terminal that shows the progress. By default nothing is printed.

    Returns:
        Copies of the picked structures, the most useful first, with their place in the pool as `info["pool_index"]`.
        They keep their labels, but not the energies and forces that `torchace md` gave them.
    """
    if count < 1 or every < 1:
        raise ValueError(f"count is {count} and every is {every}; each must be at least 1")
    with frames_output(out, "select", model, pool, "the pool") as (pool, write):
        model = as_model(model, terms)
        names = _uncertain_targets(model, targets)
        reading = reading_options(model, elements, total_charge, cell)
        selected = _chosen(model, names, iterate_frames(pool, reading), count, every, console)
        write(selected)
    return selected


def _chosen(
    model: ACE, names: Sequence[str], pool: Iterable[Frame], count: int, every: int, console: Console
) -> list[Atoms]:
    frames = list(islice(pool, 0, None, every))
    if count > len(frames):
        raise ValueError(f"count is {count}, but there are only {len(frames)} frames to choose from")

    signatures = np.array([_signature(model, frame, names) for frame in console.track(frames, "Selecting")])
    # Each target counts alike, whatever its unit.
    typical = np.median(np.linalg.norm(signatures, axis=2), axis=0)
    points = (signatures[:, typical > 0] / typical[typical > 0, None]).reshape(len(frames), -1)
    chosen, distances = farthest_points(points, count)

    sizes = np.linalg.norm(points, axis=1)
    if copies := np.sum(distances <= COPY * sizes[chosen]):
        warnings.warn(f"the pool has too few different frames: the last {copies} are copies of others", stacklevel=3)
    ratio = np.median(sizes[chosen]) / np.median(sizes)
    console.facts({"chosen": f"{count} of {len(frames)} frames, {ratio:.2g} times as uncertain as a typical one"})
    if any(has_simulated_forces(frames[index].atoms) for index in chosen):
        console.facts({"note": "the energies and forces from torchace md are a model's, and are left out"})
    return [_to_label(frames[index].atoms, index * every) for index in chosen]


def farthest_points(points: np.ndarray, count: int) -> tuple[list[int], np.ndarray]:
    """Return the indices of points that are each furthest from zero and from the earlier ones, and how far."""
    nearest = np.linalg.norm(points, axis=1)
    chosen, distances = [], []
    for _ in range(count):
        index = int(nearest.argmax())
        chosen.append(index)
        distances.append(nearest[index])
        nearest = np.minimum(nearest, np.linalg.norm(points - points[index], axis=1))
        nearest[index] = -1
    return chosen, np.array(distances)


def _uncertain_targets(model: ACE, targets: Sequence[str] | None) -> list[str]:
    if model.posterior is None or not model.uncertain():
        raise ValueError("selection needs a model with uncertainties, as training gives it; this one has none")
    if unknown := set(targets or ()) - set(model.uncertain()):
        raise ValueError(f"the model has no uncertainty of {unknown.pop()}, but of {', '.join(model.uncertain())}")
    trained = [name for name in model.posterior.noise if name in model.uncertain()]
    return list(targets or [name for name in trained if not model.describe(name).is_pairwise] or model.uncertain())


def _signature(model: ACE, frame: Frame, names: Sequence[str]) -> np.ndarray:
    """Return (targets, entries): the square root of the overlaps between the changes that the posterior's samples make.

    Its norm is the frame's uncertainty. It does not change when the frame is rotated or its atoms are permuted.
    """
    with frame.blamed(), torch.inference_mode(False):
        changes = sampled_changes(model, model.graph(frame.atoms), names)
    roots = []
    for name in names:
        target, rows = model.describe(name), changes[name].flatten(1).double().numpy(force=True)
        if not np.isfinite(rows).all():
            raise ValueError(f"{frame.origin}: the uncertainty of {name} is not finite")
        vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
        atoms = 1 if target.intensive else len(frame.atoms)
        roots.append(((vectors * values) @ vectors.T).ravel() / np.sqrt(atoms))
    return np.array(roots, np.float32)


def _to_label(atoms: Atoms, index: int) -> Atoms:
    selected = atoms.copy()
    selected.info.pop(MD_CHECKSUM, None)
    if not has_simulated_forces(atoms):
        selected.calc = copy(atoms.calc)
    selected.info[POOL_INDEX] = index
    return selected
