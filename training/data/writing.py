"""Writing structures as extended XYZ, such that all their labels can be read back."""

import os
from collections.abc import Sequence
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.formats import UnknownFileTypeError, filetype

from torchace.io.safe_write import replacing

from .readers.common import RESULTS


def require_extxyz(path: str | os.PathLike[str]) -> None:
    try:
        kind = filetype(Path(path).name, read=False)
    except UnknownFileTypeError:
        kind = None
    if kind != "extxyz":
        raise ValueError(f"{path} must end in .xyz or .extxyz: other formats would drop some of the labels")


def write_extxyz(frames: Sequence[Atoms], path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary:
        ase.io.write(temporary, map(_writable, frames), format="extxyz")


def _writable(atoms: Atoms) -> Atoms:
    """ASE's writer takes one row for each atom, and its reader insists on nine numbers of a stress or a virial."""
    results = getattr(atoms.calc, "results", {})
    written = atoms.copy()
    for key, value in written.arrays.items():
        if value.ndim > 2:
            written.arrays[key] = value.reshape(len(atoms), -1)
    for key in ("stress", "virial"):
        if np.size(written.info.get(key)) == 6:
            written.info[f"reference_{key}"] = written.info.pop(key)
    written.calc = SinglePointCalculator(written, **{key: results[key] for key in RESULTS if key in results})
    return written
