"""A crystal's force constants, Born charges and dielectric tensor, as phonopy reads them."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from ..coulomb.ewald import COULOMB
from ..io.safe_write import replacing
from .polar import is_polar_crystal

__all__ = ["write_phonopy"]

DISPLACEMENT = 0.002
"""Å. A model's forces have no noise, so it can be small."""

SUPERCELL_WIDTH = 12.0
"""Å."""


def write_phonopy(
    atoms: Atoms, calculator: BaseCalculator, folder: str | os.PathLike[str], supercell: Sequence[int] | None = None
) -> None:
    """Write `FORCE_CONSTANTS`, `phonopy.yaml` with the cells, and for a polar crystal `BORN`.

    The cell of `atoms` is taken as the primitive one. By default the supercell is at least 12 Å wide.
    """
    try:
        from phonopy import Phonopy
        from phonopy.file_IO import write_BORN, write_FORCE_CONSTANTS
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise ValueError("this needs phonopy; install the extra torchace[phonons]") from None
    if not atoms.pbc.all():
        raise ValueError("phonopy needs a structure that is periodic along all axes")
    if supercell is None:
        supercell = np.ceil(SUPERCELL_WIDTH * atoms.cell.reciprocal().lengths()).astype(int).tolist()
    if len(supercell) != 3 or min(supercell) < 1:
        raise ValueError(f"the supercell is {list(supercell)}; expected three positive whole numbers")

    cell = PhonopyAtoms(
        symbols=list(atoms.symbols),
        cell=atoms.cell.array,
        scaled_positions=atoms.get_scaled_positions(),
        masses=atoms.get_masses(),
        magnetic_moments=atoms.arrays.get("initial_magmoms"),
    )
    phonons = Phonopy(cell, np.diag(supercell), primitive_matrix=np.eye(3))
    phonons.generate_displacements(DISPLACEMENT, is_plusminus=True)
    large = atoms[[phonons.supercell.u2u_map[index] for index in phonons.supercell.s2u_map]]
    large.cell, large.constraints = phonons.supercell.cell, []
    forces = []
    for displaced in phonons.supercells_with_displacements:
        large.positions = displaced.positions
        forces.append(calculator.get_property("forces", large))
    phonons.forces = forces
    phonons.produce_force_constants(calculate_full_force_constants=False)

    if is_polar_crystal(atoms, calculator):
        born, epsilon = (
            calculator.get_property(name, atoms) for name in ("born_effective_charges", "dielectric_tensor")
        )
        phonons.nac_params = {"born": born, "dielectric": epsilon, "factor": COULOMB}
        with replacing(Path(folder, "BORN")) as path:
            write_BORN(phonons.primitive, born, epsilon, filename=str(path))
    else:
        Path(folder, "BORN").unlink(missing_ok=True)  # phonopy would take an older one for this crystal's.
    with replacing(Path(folder, "FORCE_CONSTANTS")) as path:
        write_FORCE_CONSTANTS(phonons.force_constants, filename=str(path), p2s_map=phonons.primitive.p2s_map)
    with replacing(Path(folder, "phonopy.yaml")) as path:
        phonons.save(str(path), settings={"force_sets": False, "displacements": False, "force_constants": False})
