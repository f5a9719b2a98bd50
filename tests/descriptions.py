"""Equivalent descriptions of one structure, as functions from atoms and a random generator to a `Description`."""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from helpers import transform, transformed


class Description(NamedTuple):
    atoms: Atoms
    source: np.ndarray | slice = slice(None)  # for each atom, the one that it was
    rotation: np.ndarray = np.eye(3)
    copies: int = 1

    def expected(self, value, target):
        """Return what a property of the original structure becomes in this description."""
        value = transform(np.asarray(value), target, self.rotation)
        if target.per_atom:
            return value[self.source]
        return value if target.intensive else self.copies * value


def as_given(atoms, random, model):
    return Description(atoms.copy())


def wrapped(atoms, random, model):
    atoms = atoms.copy()
    atoms.wrap()
    return Description(atoms)


def at_other_images(atoms, random, model):
    atoms = atoms.copy()
    atoms.positions += (random.integers(-3, 4, (len(atoms), 3)) * atoms.pbc) @ atoms.cell.array
    return Description(atoms)


def shifted(atoms, random, model):
    """Along the periodic axes, since the dipole of an ion depends on the origin along the others."""
    atoms = atoms.copy()
    atoms.positions += (random.uniform(-2, 2, 3) * atoms.pbc) @ atoms.cell.array
    return wrapped(atoms, random, model)


def reordered(atoms, random, model):
    order = np.roll(random.permutation(len(atoms)), 1)
    return Description(atoms[order], order)


def in_another_cell(atoms, random, model):
    atoms, (first, second) = atoms.copy(), random.permutation(atoms.pbc.nonzero()[0])[:2]
    atoms.cell[first] += random.choice([-2, -1, 1, 2]) * atoms.cell[second]
    return wrapped(atoms, random, model)


def in_a_left_handed_cell(atoms, random, model):
    atoms = atoms.copy()
    atoms.cell[atoms.pbc.argmax()] *= -1
    return wrapped(atoms, random, model)


def mirrored(atoms, random, model):
    normal = random.normal(size=3)
    mirror = np.eye(3) - 2 * np.outer(normal, normal) / (normal @ normal)
    return Description(transformed(atoms, mirror, model), rotation=mirror)


def in_a_supercell(atoms, random, model):
    repeats = np.ones(3, int)
    repeats[random.choice(atoms.pbc.nonzero()[0])] = 2
    large = atoms * repeats
    large.info["total_charge"] = 2 * atoms.info.get("total_charge", 0)
    return Description(large, np.tile(np.arange(len(atoms)), 2), copies=2)


DESCRIPTIONS = (
    as_given,
    wrapped,
    at_other_images,
    shifted,
    reordered,
    in_another_cell,
    in_a_left_handed_cell,
    mirrored,
    in_a_supercell,
)

FREE_TO_CHANGE = (wrapped, at_other_images, in_another_cell, in_a_left_handed_cell)
"""Those that may change from one frame of a trajectory to the next."""
