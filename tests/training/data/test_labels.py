"""Finding, shaping and converting labels."""

import numpy as np
import pytest
from ase import units
from helpers import assert_same, crystal, molecule

from torchace.io.frames import read_frames
from torchace_training import TargetConfig
from torchace_training.data.dataset import Dataset
from torchace_training.data.targets import resolve_targets

SYMMETRIC = np.array([[1.0, 6, 5], [6, 2, 4], [5, 4, 3]])


def read(name, info=(), arrays=(), make=molecule, **options):
    atoms = make()
    atoms.info.update(info)
    atoms.arrays.update(arrays)
    frames = read_frames(atoms)
    (target,) = resolve_targets([name], {name: TargetConfig(**options)}, frames)
    return target.property, Dataset.from_frames(frames, [target]).labels(target.property.name)


@pytest.mark.parametrize(
    ("name", "key"), [("polarizability", "alpha"), ("alpha", "Polarizability"), ("pol", "REF_pol")]
)
def test_aliases(name, key):
    target, labels = read(name, {key: SYMMETRIC})
    assert target.name == "polarizability"
    assert_same(labels, SYMMETRIC.reshape(1, 9))


@pytest.mark.parametrize(
    ("name", "unit", "value", "factor"),
    [
        ("dipole", "debye", np.ones(3), 0.2081943),
        ("polarizability", "A^3", np.ones(9), 0.06944615),
        ("polarizability", "a.u.", np.ones(9), 0.01029086),
        ("energy", "kcal/mol", 1.0, 0.04336410),
        ("stress", "kbar", np.ones(6), units.GPa / 10),
    ],
)
def test_units(name, unit, value, factor):
    assert read(name, {name: value}, make=crystal, unit=unit)[1][0, 0] == pytest.approx(factor, rel=1e-6)


def test_six_numbers_in_a_stated_order():
    _, labels = read("polarizability", {"alpha": np.array([1, 2, 3, 6, 5, 4])}, order="xx yy zz xy xz yz")
    assert_same(labels, SYMMETRIC.reshape(1, 9))


def test_six_numbers_of_stress_are_in_voigt_order():
    assert_same(read("stress", {"stress": np.arange(1, 7)}, make=crystal)[1], SYMMETRIC.reshape(1, 9))


def test_a_built_in_under_another_name():
    target, _ = read("hirshfeld", arrays={"hirshfeld": np.ones(6)}, like="charges")
    assert (target.name, target.charge_rule, target.unit) == ("hirshfeld", "sum", "e")


@pytest.mark.parametrize(
    ("name", "info", "options", "message"),
    [
        ("dipole", {"dipol": np.ones(3)}, {}, "no frame has a label 'dipole'. Keys found: dipol, total_charge"),
        ("dipole", {"mu": np.ones(3), "dipole": np.ones(3)}, {}, "any of the keys dipole, mu"),
        ("polarizability", {"alpha": np.ones(8)}, {}, "frame 0: 'alpha' has 8 numbers.*expected 9"),
        ("polarizability", {"alpha": np.ones(6)}, {}, "order is not known.*Voigt"),
        ("polarizability", {"alpha": np.ones(6)}, {"order": "xx xx"}, "must name each of"),
        ("energy", {"energy": "high"}, {}, "frame 0: 'energy' is 'high'"),
        ("energy", {"energy": np.inf}, {}, "infinite"),
        ("energy", {"energy": 1.0}, {"unit": "Debye"}, "cannot convert from 'Debye' to eV"),
        ("dipole", {"dipole": np.ones(3)}, {"axial": True}, "its axial cannot be set"),
        ("thing", {"thing": np.ones(5)}, {}, "'thing' has 5 numbers per structure"),
    ],
)
def test_bad_labels_are_named(name, info, options, message):
    with pytest.raises(ValueError, match=message):
        read(name, info, **options)
