"""Models with random weights, structures, and the way tensors transform."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.spatial.transform import Rotation

from torchace import ACE, InputConfig, ModelConfig, Property, position_derivative
from torchace.inputs import ARRAYS
from torchace.nn import set_backend
from torchace.properties import BUILT_IN, OWN_CHARGE
from torchace.terms.importing import import_term
from torchace_training.cli import main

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

CORE = {"H-H": 1.5, "H-O": 1.25, "O-O": 1.6}
CHARGES = {"charge_degree": (3, 2), "charge_width": 0.4}

KINDS = {
    "tensors": (
        ModelConfig(("H", "O"), 3.5, r0={"H-H": 2.5, "O-H": 1.8, "O-O": 3.0}, max_degree=(7, 7, 7)),
        (*BUILT_INS, *TENSORS),
    ),
    "bessel, order 5": (
        ModelConfig(("O", "H", "C"), 3.5, {"H-H": 2.9}, "bessel", max_degree=(7, 7, 7, 7, 7), l_weight=0.8),
        ("energy", "dipole"),
    ),
    "sqrt, core": (  # The core is wide, so that it acts in the test structures.
        ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(5, 5, 4), embedding="sqrt", core="zbl", core_radii=CORE),
        ("energy", "dipole"),
    ),
    "hyperspherical, network": (
        ModelConfig(("H", "O"), 3.5, radial="hyperspherical", max_degree=(4, 5), embedding="network", densities=3),
        ("energy", "dipole"),
    ),
    "spin-orbit": (
        ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(6, 6, 6), magnetism="spin_orbit"),
        ("energy", "dipole", "magmoms", TENSORS[4], Property("magnetoelectric", "ij", axial=True, time_odd=True)),
    ),
    "noncollinear": (
        ModelConfig(
            ("H", "O"),
            3.5,
            r0=2.0,
            max_degree=(6, 7, 6),
            inputs={"magmoms": InputConfig(elements=("H",), offsets={"H": 0.9})},
        ),
        ("energy", "dipole", "polarizability", "magmoms"),
    ),
    "collinear, charges": (
        ModelConfig(
            ("H", "O"),
            3.5,
            r0=2.0,
            max_degree=(6, 6),
            magnetism="collinear",
            inputs={"charges": InputConfig(scale=0.8, max_power=(3, 2), max_degree=(5, 5), weight=0.5)},
        ),
        ("energy", "dipole", "magmoms", "charges"),
    ),
    "fields": (
        ModelConfig(
            ("H", "O"),
            3.5,
            r0=2.0,
            max_degree=(5, 5),
            inputs={
                "total_charge": InputConfig(),
                "field": InputConfig("i", per_atom=False),
                "texture": InputConfig("ij=ji", elements=("O",)),
            },
        ),
        ("energy", "dipole", TENSORS[7]),
    ),
    "one layer, groups": (
        ModelConfig(("H", "O", "C"), 3.5, max_degree=(4, 4), element_groups=("O-C",), preset="small", layer_cutoff=3.0),
        ("energy", "dipole", "charges", TENSORS[4], position_derivative(BUILT_IN["dipole"], "born_effective_charges")),
    ),
    "two layers, spins, charges": (  # Its channels do not fill the lanes.
        ModelConfig(
            ("H", "O"),
            3.5,
            channels=6,
            layer_order=2,
            layer_radial=6,
            layer_r0=2.0,
            layer_bound="channel",
            magnetism="noncollinear",
            inputs={"charges": InputConfig()},
            core="zbl",
            core_radii=CORE,
        ),
        ("energy", "dipole", "polarizability", "magmoms"),
    ),
    "learned charges, spins": (
        ModelConfig(
            ("H", "O"), 3.5, r0=2.0, max_degree=(4, 4), magnetism="collinear", electrostatics="learned", **CHARGES
        ),
        ("energy", "dipole"),
    ),
    "equilibrated charges, a layer": (
        ModelConfig(("H", "O"), 3.5, channels=4, layers=1, layer_order=2, electrostatics="equilibrated", **CHARGES),
        ("energy", "charges"),
    ),
    "dispersion": (ModelConfig(("H", "O"), 3.5, r0=2.0, max_degree=(3, 3)), ("energy", "dipole")),
}

DISPERSION = f"{Path(__file__).parent.parent / 'examples' / 'dispersion.py'}:Dispersion"

ADDED_TERMS = {"dispersion": lambda: [type(import_term(DISPERSION))(s6=30.0, cutoff=5.0)]}
"""By kind. This dispersion is strong enough to show beside random weights."""


def randomised(model, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for weight in model.parameters():
            weight.normal_(generator=generator)
        for expansion in (e for head in model.heads.values() for e in head.contraction.expansions):
            expansion.weight *= expansion.active
        if OWN_CHARGE in model.heads:  # Otherwise atoms would be ions at any distance.
            model.heads[OWN_CHARGE].contraction.expansions[0].weight[:, 0] = 0
    return model


@cache
def model_of(kind, backend="numba"):
    model = randomised(ACE(*KINDS[kind]))
    for term in ADDED_TERMS.get(kind, list)():
        model.add_term(term)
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


def dressed(model, atoms, seed=0, size=0.7):
    """A copy with random values of the model's inputs. Beyond a dimer, those of the last atom are exactly zero."""
    atoms, random = atoms.copy(), np.random.default_rng(seed)
    for name, tensor in model.inputs.items():
        values = size * random.normal(size=(len(atoms), *tensor.shape))
        values[max(2, len(atoms) - 1) :] = 0
        if tensor.per_atom:
            atoms.arrays[ARRAYS.get(name, name)] = values.reshape(len(atoms), -1) if tensor.rank else values
        elif name != "total_charge":
            atoms.info[name] = values[0]
    return atoms


def with_inputs_changed(atoms, model, change):
    """A copy with change(value, tensor) in place of each input."""
    atoms = atoms.copy()
    for name, tensor in model.inputs.items():
        place, key = atoms.arrays if tensor.per_atom else atoms.info, ARRAYS.get(name, name)
        if name != "total_charge":
            place[key] = change(place[key].reshape(-1, *tensor.shape), tensor).reshape(place[key].shape)
    return atoms


def derivative(function, step=1e-3):
    """At zero, with an error of order step⁴."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


def rotation(seed=0):
    return Rotation.random(random_state=seed).as_matrix()


def transformed(atoms, Q, model=None):
    """Given a model, its inputs are transformed as well."""
    atoms = with_inputs_changed(atoms, model, lambda x, tensor: transform(x, tensor, Q)) if model else atoms.copy()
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
            if name in ("energy", "forces", "stress", "dipole", "magmoms"):
                results[name] = value if value.ndim else float(value)
            elif model.describe(name).per_atom:
                atoms.arrays[name] = value.reshape(len(atoms), -1) if value.ndim > 1 else value
            else:
                atoms.info[name] = value.ravel() if value.ndim else float(value)
        atoms.calc = SinglePointCalculator(atoms, **results)
        frames.append(atoms)
    return frames


def lammps_setup(atoms, elements, style="atomic"):
    """The commands that create an orthorhombic structure."""
    commands = ["clear", "units metal", f"atom_style {style}", "atom_modify map array sort 0 0"]
    commands += ["region box block 0 {} 0 {} 0 {}".format(*atoms.cell.lengths()), f"create_box {len(elements)} box"]
    for symbol, r in zip(atoms.symbols, atoms.get_positions(wrap=True), strict=True):
        commands += ["create_atoms {} single {} {} {} units box".format(elements.index(symbol) + 1, *r)]
    return [*commands, "mass * 1"]


def alloy(elements, a=4.0, rattle=0.15, seed=0):
    atoms = bulk("Cu", a=a, cubic=True) * (2, 1, 1)
    atoms.symbols = [elements[k % len(elements)] for k in range(8)]
    atoms.rattle(rattle, seed=seed)
    return atoms


def inputs_of(model, structures):
    """What an export takes."""
    inputs = model.graph(structures)._asdict()
    inputs |= inputs.pop("inputs")
    if isinstance(structures, Atoms):
        del inputs["batch"]
        inputs |= {name: inputs[name][0] for name in ("cell", "pbc", "total_charge", "field") if name in inputs}
    return inputs


def command(line):
    """The exit status of `torchace` with these words."""
    return main(line.split())


def table_in(path):
    """A CSV file's columns by the first words of their headings."""
    with Path(path).open(encoding="utf-8") as file:
        headings = [heading.partition(" (")[0] for heading in file.readline().strip().split(",")]
        return dict(zip(headings, np.loadtxt(file, delimiter=",", ndmin=2).T, strict=True))
