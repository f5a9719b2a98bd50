"""ASE's databases, and all else that ASE reads."""

from collections.abc import Iterator

import ase.db
import ase.io
import numpy as np
from ase import Atoms

from .common import File, is_per_atom_by_shape
from .kinds import use_column_of_masses


def read_database(file: File) -> Iterator[Atoms]:
    """Yield each row. Its own keys and data become `info`, or `arrays` if they have an entry for each atom."""
    for row in ase.db.connect(file.path).select():
        atoms = row.toatoms()
        for key, value in (row.key_value_pairs | dict(row.data)).items():
            shape = np.shape(value) if isinstance(value, np.ndarray) else ()
            if shape[:1] == (len(atoms),) and is_per_atom_by_shape(shape):
                atoms.arrays[key] = value
            else:
                atoms.info[key] = value
        use_column_of_masses(atoms)
        yield atoms


def read(file: File) -> Iterator[Atoms]:
    """Yield the structures of a file in any format that ASE reads."""
    for atoms in ase.io.iread(file.path, ":", do_not_split_by_at_sign=True):
        use_column_of_masses(atoms)
        yield atoms
