"""Structures with a model's predictions attached, in a form that survives a file."""

import os
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.formats import UnknownFileTypeError, filetype
from ase.stress import full_3x3_to_voigt_6_stress

from torchace import ACE
from torchace.graph import has_volume
from torchace.io.atomic import replacing
from torchace.io.model_file import as_model

from .console import SILENT, Console
from .data.dataset import Dataset
from .data.frames import Frame, Source, read_frames
from .evaluation import batch_predictions

RESULTS = ("energy", "energies", "forces", "stress", "dipole", "charges", "magmoms")
"""What ASE's extxyz reader returns as a calculator's results. All else stays in `info` or `arrays`."""


def predict(
    model: ACE | str | os.PathLike[str],
    structures: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    console: Console = SILENT,
) -> list[Atoms]:
    """Copies of the structures with every property of the model attached, also written to `out` as extended XYZ.

    Energies, forces, stress, dipole, charges and moments are the results of each copy's calculator. Other properties
    are in `info`, or in `arrays` as (atoms, 3^rank). A label with a prediction's name is kept as `reference_<name>`.
    """
    if out is not None:
        _require_extxyz(Path(out))
    model = as_model(model)
    data = Dataset.from_frames(read_frames(structures), [], model.inputs.values())
    data.require_elements(model.elements)

    originals, predicted = (example.frame for example in data.examples), []
    for graph, results in batch_predictions(model, data, list(model.properties), console):
        for index in range(len(graph.cell)):
            own = (graph.batch == index).numpy()
            values = {name: value[own if model.properties[name].per_atom else index] for name, value in results.items()}
            predicted.append(_with_predictions(next(originals), values, model))
    if out is not None:
        with replacing(out) as temporary:
            ase.io.write(temporary, predicted, format="extxyz")
    return predicted


def _require_extxyz(path: Path) -> None:
    try:
        kind = filetype(path.name, read=False)
    except UnknownFileTypeError:
        kind = None
    if kind != "extxyz":
        raise ValueError(f"{path} must end in .xyz or .extxyz: other formats would drop some of the predictions")


def _with_predictions(frame: Frame, values: dict[str, np.ndarray], model: ACE) -> Atoms:
    atoms, results = frame.atoms.copy(), {}
    if not has_volume(atoms):
        values.pop("stress", None)

    def store(name: str, value: np.ndarray, per_atom: bool) -> None:
        if per_atom:
            atoms.arrays[name] = value.reshape(len(atoms), -1) if value.ndim > 2 else value
        else:
            atoms.info[name] = value if value.ndim else value.item()

    def kept(name: str) -> str:
        while name in values or name in atoms.info or name in atoms.arrays:
            name = f"reference_{name}"
        return name

    for place in (atoms.info, atoms.arrays):
        for name in values.keys() & place.keys():
            place[kept(name)] = place[name]
            del place[name]
    for name, label in getattr(frame.atoms.calc, "results", {}).items():
        # ASE's reader insists that the stress has nine numbers, and its calculators that it has six.
        if name == "stress" and name not in values:
            results[name] = label
        else:
            store(kept(name), np.asarray(label), frame.is_per_atom(name))

    for name, value in values.items():
        if name in RESULTS:
            results[name] = full_3x3_to_voigt_6_stress(value) if name == "stress" else value
        else:
            store(name, value, model.properties[name].per_atom)
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms
