"""Telling a solid or a liquid from a slab, a wire or a molecule that a periodic cell pads with vacuum."""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ...neighbours import neighbours

CONTACT = 5.5
"""A wider gap, in Å, is vacuum. The layers of graphite are 3.4 Å apart, and the atoms of solid caesium 5.3 Å."""

CLEARANCE = 3.5
"""A wider gap between the covalent spheres of two atoms, in Å, is vacuum too. In solid helium that gap is 3.1 Å."""

SHAPES = ("a molecule or cluster", "a wire", "a slab")
"""The shapes are listed by the number of directions along which they go on without end."""


def shape_in_vacuum(atoms: Atoms) -> str | None:
    """Return what a fully periodic cell holds, such as "a slab", if vacuum parts it from its images, and else None.

    Atoms within `CONTACT` and `CLEARANCE` of each other are joined. The cell is filled if the joined atoms go on
    without end in three directions, as those of layered, porous and molecular crystals do. A structure with an open
    axis gives None.
    """
    if not atoms.pbc.all():
        return None
    pairs, shifts = neighbours(atoms, CONTACT)
    vectors = atoms.positions[pairs[1]] - atoms.positions[pairs[0]] + shifts @ atoms.cell.array
    touches = np.linalg.norm(vectors, axis=1) < covalent_radii[atoms.numbers[pairs]].sum(0) + CLEARANCE
    pairs, shifts = pairs[:, touches], shifts[touches]
    contacts = coo_array((np.ones(len(shifts)), tuple(pairs)), shape=(len(atoms), len(atoms))).tocsr()
    _, pieces = connected_components(contacts, directed=False)
    keys = pairs[0].astype(np.int64) * len(atoms) + pairs[1]
    by_key = keys.argsort()

    # Walking along contacts puts each atom into one cell. A contact that then joins other cells leads to an image.
    cells, dimensions = np.zeros((len(atoms), 3)), 0
    for root in np.unique(pieces, return_index=True)[1]:
        order, parents = breadth_first_order(contacts, root)
        walked = by_key[keys.searchsorted(parents[order[1:]].astype(np.int64) * len(atoms) + order[1:], sorter=by_key)]
        for atom, shift in zip(order[1:], shifts[walked], strict=True):
            cells[atom] = cells[parents[atom]] + shift
        own = pieces[pairs[0]] == pieces[root]
        periods = cells[pairs[0, own]] + shifts[own] - cells[pairs[1, own]]
        dimensions = max(dimensions, int(np.linalg.matrix_rank(periods.T @ periods)))
    return SHAPES[dimensions] if dimensions < 3 else None


def vacuum_note(atoms: Atoms) -> str | None:
    """Return a warning for results that are divided by the cell's volume, if that holds vacuum, and else None."""
    shape = shape_in_vacuum(atoms)
    return shape and (
        f"the cell holds {shape} in vacuum, so all that is per volume, such as ε∞, the dielectric function and "
        "n_alpha, belongs to this box and not to a material"
    )
