"""Structures with a model's predictions attached, in a form that survives a file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from torchace import ACE, Term
from torchace.graph import has_volume
from torchace.io.console import SILENT, Console
from torchace.io.frames import Frame, Source, read_frames
from torchace.io.model_file import as_model
from torchace.io.provenance import mark_predictions
from torchace.io.readers.common import RESULTS
from torchace.io.supplements import reading_options
from torchace.io.writing import frames_output
from torchace.model.uncertainty import SUFFIXES
from torchace.polarization import Branch, Dipole
from torchace.runtime.base import point_charges

from .data.dataset import Dataset
from .data.results import outdated_results


def predict(
    model: ACE | str | os.PathLike[str],
    structures: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    uncertainty: bool = False,
    elements: Sequence[str] | None = None,
    total_charge: float | None = None,
    cell: Any = None,
    terms: Sequence[Term | str] = (),
    console: Console = SILENT,
) -> list[Atoms]:
    """Predict every property of a model for some structures.

    The dipole of ions stays on one branch from each frame to the next, unless the two are unrelated.

    Args:
        model: A model, or the path of its file or of its run's folder.
        structures: Files, or ASE structures.
        out: An extended XYZ file to write the result to.
        uncertainty: Also attach what `ACE.uncertainty` gives.
        elements: The symbols of a file's integer types, in order. By default they are those of the training.
        total_charge: The charge of the frames that do not state theirs, in e. By default it is that of the training.
        cell: The cell of the frames that have none, in Å: anything that `ase.cell.Cell.new` takes.
        terms: The added terms of a model that is given by its path, as for `torchace.load`.
        console: The terminal that shows the progress. By default nothing is printed.

    Returns:
        Copies of the structures with the predictions attached, in ASE's units. Energies, forces, stress, dipole,
        charges and moments are the results of each copy's calculator. Other properties are in `info`, or in `arrays`
        as (atoms, 3^rank). A label with a prediction's name is kept as `reference_<name>`.
    """
    with frames_output(out, "predict", model, structures) as (structures, write):
        model = as_model(model, terms)
        frames = read_frames(structures, reading_options(model, elements, total_charge, cell))
        predicted = _predicted(model, frames, uncertainty, console)
        write(predicted)
    return predicted


def _predicted(model: ACE, frames: Sequence[Frame], uncertainty: bool, console: Console) -> list[Atoms]:
    Dataset.from_frames(frames, [], model.inputs.values()).require_elements(model.elements)

    names = list(model.properties)
    predicted: list[Atoms] = []
    branch = Branch()
    for frame in console.track(frames, "Predicting"):
        atoms = frame.atoms
        with frame.blamed():
            values = model.predict(atoms, names)
        if "dipole" in values:
            values["dipole"] = branch.follow(Dipole(atoms, values["dipole"], point_charges(model, atoms)))
        values |= model.uncertainty(atoms) if uncertainty else {}
        predicted.append(_with_predictions(frame, values, model))
    return predicted


def most_uncertain(frames: Sequence[Atoms], count: int = 10) -> dict[str, str]:
    """Return for each target a line that names the `count` predicted frames which are best labelled first."""
    keys = [
        key for key in frames[0].info if key.endswith(SUFFIXES[2]) and not key.startswith(("reference_", "energies_"))
    ]
    ranked = {key: np.argsort([-atoms.info.get(key, 0) for atoms in frames], kind="stable")[:count] for key in keys}
    return {
        key.removesuffix(SUFFIXES[2]): "least certain in frames " + ", ".join(map(str, x)) for key, x in ranked.items()
    }


def _is_per_atom(model: ACE, key: str) -> bool:
    for name, target in model.properties.items():
        if key in (name, name + SUFFIXES[0]):
            return target.per_atom and not target.is_pairwise
    return key.endswith(SUFFIXES[1])


def _with_predictions(frame: Frame, values: dict[str, np.ndarray], model: ACE) -> Atoms:
    atoms, results = frame.atoms.copy(), {}
    if not has_volume(atoms):
        values = {name: x for name, x in values.items() if name not in ("stress", *("stress" + s for s in SUFFIXES))}

    def store(name: str, value: np.ndarray, per_atom: bool) -> None:
        if per_atom:
            atoms.arrays[name] = value.reshape(len(atoms), -1) if value.ndim > 2 else value
        else:
            atoms.info[name] = value if value.ndim else value.item()

    def kept(name: str) -> str:
        while name in values or name in atoms.info or name in atoms.arrays:
            name = f"reference_{name}"
        return name

    stale = {name + suffix for name in values for suffix in SUFFIXES}  # They belong to an earlier prediction.
    for place in (atoms.info, atoms.arrays):
        for name in (values.keys() | stale) & place.keys():
            place[kept(name)] = place[name]
            del place[name]
    labels = {} if outdated_results(frame.atoms) else getattr(frame.atoms.calc, "results", {})
    for name, label in labels.items():
        # ASE's reader insists that the stress has nine numbers, and its calculators that it has six.
        if name == "stress" and name not in values:
            results[name] = label
        else:
            store(kept(name), np.asarray(label), frame.is_per_atom(name))

    for name, value in values.items():
        if name in RESULTS:
            results[name] = full_3x3_to_voigt_6_stress(value) if name == "stress" else value
        else:
            store(name, value, _is_per_atom(model, name))
    atoms.calc = SinglePointCalculator(atoms, **results)
    mark_predictions(atoms, {name: value for name, value in values.items() if name in model.properties})
    return atoms
