"""Other codes' potential files, as ordinary models. docs/potentials.md describes the formats and their limits."""

import os
from collections.abc import Sequence
from pathlib import Path

from ...model.ace import ACE
from .mtp import read_mtp
from .pace_files import read_ace, read_yace
from .snap import read_snap

__all__ = ["convert"]

READERS = {".yace": read_yace, ".ace": read_ace, ".snapcoeff": read_snap, ".snapparam": read_snap, ".mtp": read_mtp}


def convert(
    path: str | os.PathLike[str],
    elements: Sequence[str] | None = None,
    *,
    parameters: str | os.PathLike[str] | None = None,
) -> ACE:
    """Read a PACE, SNAP or MTP potential as an exactly equivalent model.

    Args:
        path: A `.yace`, `.ace`, `.snapcoeff` or `.mtp` file.
        elements: The chemical symbols of the file's species, in its order. An MTP needs them; other files have names of
            their own, which these replace unless they are the same set.
        parameters: The `.snapparam` file, if it does not have the name of the `.snapcoeff` file.

    Returns:
        An `ACE` of the energy, in eV, with its forces and stress.
    """
    path = Path(path)
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        hint = ". Turn pacemaker's .yaml into .yace with its pace_yaml2yace" if path.suffix == ".yaml" else ""
        raise ValueError(f"cannot tell the format of {path}; expected one of {', '.join(READERS)}{hint}")
    if parameters is not None and reader is not read_snap:
        raise ValueError(f"only SNAP has a file of parameters, and {path} is no .snapcoeff")
    potential = read_snap(path, Path(parameters)) if parameters else reader(path)
    return potential.model(path, elements)
