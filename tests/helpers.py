"""Models with random weights, structures, and the way tensors transform."""

from functools import cache

import numpy as np
import torch
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.spatial.transform import Rotation

from torchace import ACE, ModelConfig, Property
from torchace.nn import set_backend

TENSORS = (
    Property("chirality", axial=True),
    Property("gap", intensive=True),
    Property("local_field", "i", per_atom=True),
    Property("rotation", "i", axial=True),
    Property("shielding", "ij", per_atom=True),
    Property("curl", "ij=-ji"),
    Property("gyration", "ij=ji", axial=True),
    Property("beta", "ijk=jik=ikj"),
    Property("piezo", "ijk=ikj", per_atom=True),
    Property("gamma", "ijkl=jikl=ikjl=ijlk"),
    Property("elastic", "ijkl=jikl=klij", intensive=True),
)
BUILT_INS = ("energy", "dipole", "polarizability", "charges", "born_effective_charges")

KINDS = {
    "tensors": (
        ModelConfig(("H", "O"), 3.5, r0={"H-H": 2.5, "O-H": 1.8, "O-O": 3.0}, max_degree=(7, 7, 7)),
        (*BUILT_INS, *TENSORS),
    ),
    "bessel, order 5": (
        ModelConfig(("O", "H", "C"), 3.5, {"H-H": 2.9}, "bessel", max_degree=(7, 7, 7, 7, 7), l_weight=0.8),
        ("energy", "dipole"),
    ),
}


def randomised(model, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for weight in model.parameters():
            weight.normal_(generator=generator)
    return model


@cache
def model_of(kind, backend="numba"):
    model = randomised(ACE(*KINDS[kind]))
    set_backend(model, backend)
    return model


def small_model(properties=("energy", "dipole", "polarizability"), max_degree=(4, 4, 4), seed=0):
    return randomised(ACE(ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=max_degree), properties), seed)


def molecule(seed=0, charge=1):
    corners = [[0, 0, 0], [1, 0, 0], [0, 1.1, 0], [0, 0, 1.3], [1.2, 1.2, 0.4], [1.0, 0.2, 1.6]]
    positions = corners + np.random.default_rng(seed).normal(0, 0.12, (6, 3)) + [0.3, -0.2, 0.5]
    return Atoms("OHHOHH", positions, info={"total_charge": charge})


def crystal(seed=0, pbc=True):
    """A triclinic cell that is shorter than the cutoff, so that atoms see their own images."""
    random = np.random.default_rng(seed)
    cell = random.normal([[2.9, 0, 0], [0.5, 3.1, 0], [0.3, -0.6, 3.3]], 0.05)
    scaled = random.normal([[0, 0, 0], [0.4, 0.1, 0.1], [0.1, 0.45, 0.2], [0.6, 0.6, 0.6]], 0.03)
    return Atoms("OHHO", scaled_positions=scaled, cell=cell, pbc=pbc)


def slab(seed=0):
    return crystal(seed, pbc=(True, False, True))


def rotation(seed=0):
    return Rotation.random(random_state=seed).as_matrix()


def transformed(atoms, Q):
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell @ Q.T)
    atoms.positions = atoms.positions @ Q.T
    return atoms


def transform(value, target, Q):
    """Apply the orthogonal matrix Q to every Cartesian index."""
    for axis in range(value.ndim - target.rank, value.ndim):
        value = np.moveaxis(np.tensordot(Q, value, (1, axis)), 0, axis)
    return value * np.linalg.det(Q) if target.axial else value


def assert_same(actual, expected, name="", tolerance=1e-10):
    """Relative to the size of `expected`, which must not be zero: zero obeys every symmetry."""
    actual, expected = (np.asarray(x.detach() if torch.is_tensor(x) else x) for x in (actual, expected))
    size = np.abs(expected).max()
    assert actual.shape == expected.shape, name
    assert size > 1e-9, f"{name} is zero"
    assert np.abs(actual - expected).max() <= tolerance * size, name


def names_for(model, atoms):
    """A molecule has no stress."""
    return [name for name in model.properties if name != "stress" or atoms.pbc.any()]


def labelled(structures, model, names, noise=0.0):
    """Copies with the model's predictions as labels, stored where ASE would have them."""
    random, frames = np.random.default_rng(0), []
    for atoms in structures:
        atoms, results = atoms.copy(), {}
        for name, value in model.predict(atoms, names).items():
            value = value + noise * random.normal(size=value.shape)
            if name in ("energy", "forces", "stress", "dipole"):
                results[name] = value if value.ndim else float(value)
            elif model.properties[name].per_atom:
                atoms.arrays[name] = value.reshape(len(atoms), -1) if value.ndim > 1 else value
            else:
                atoms.info[name] = value.ravel() if value.ndim else float(value)
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames
