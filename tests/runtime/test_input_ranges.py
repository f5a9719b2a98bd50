"""Warnings of moments, charges and fields that are beyond those of the training."""

import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from helpers import randomised

import torchace
from torchace import ACE, ACECalculator, ExtrapolationWarning, InputConfig, ModelConfig
from torchace.graph import geometry_of
from torchace.io.frames import read_frames
from torchace.runtime.domain import Domain
from torchace.runtime.input_ranges import RANGES
from torchace_training.data.dataset import Dataset
from torchace_training.planning.training_domain import training_domain


def structure(seed=0, iron=2.2, oxygen=0.2, charge=0.5, field=0.1):
    """The moments and the field point anywhere, and the moments' lengths vary by 5 %."""
    atoms, random = bulk("FeO", "rocksalt", a=4.3, cubic=True), np.random.default_rng(seed)
    directions = random.normal(size=(9, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = np.where(atoms.numbers == 26, iron, oxygen) * random.uniform(0.95, 1.05, 8)
    atoms.set_initial_magnetic_moments(lengths[:, None] * directions[:8])
    atoms.set_initial_charges(np.where(atoms.numbers == 26, charge, -charge))
    atoms.info |= {"field": field * directions[8], "total_charge": 0}
    return atoms


def record(model, frames):
    data = Dataset.from_frames(read_frames(frames), [], model.inputs.values())
    model.metadata |= training_domain(model, data, fresh=not model.metadata)
    return model


def new_model(inputs, **options):
    return randomised(ACE(ModelConfig(("O", "Fe"), 3.0, max_degree=(1,), inputs=inputs, **options), ["energy"]))


@pytest.fixture
def model():
    inputs = {"magmoms": InputConfig(), "charges": InputConfig(), "field": InputConfig(indices="i", per_atom=False)}
    return record(new_model(inputs), [structure(seed) for seed in range(3)])


def complaints(model, *structures):
    calculator = ACECalculator(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for atoms in structures:
            calculator.get_potential_energy(atoms)
    return [str(warning.message) for warning in caught if warning.category is ExtrapolationWarning]


def test_inputs_like_those_of_the_training_give_no_warning(model):
    assert not complaints(model, *map(structure, range(10, 30)), structure(field=0.0), structure() * (2, 1, 1))


def test_each_input_is_checked_for_each_element_though_no_atom_moves(model, tmp_path):
    torchace.save(model, tmp_path / "model.pt")
    for changes, expected in (
        ({"iron": 3.0}, ["magnetic moment of atom", "(Fe)"]),
        ({"iron": 1.0}, ["magnetic moment of atom", "(Fe)"]),
        ({"oxygen": 2.2}, ["magnetic moment of atom", "(O)"]),
        ({"field": 0.2}, ["field is 0.2, and was 0 to 0.1"]),
    ):
        (message,) = complaints(tmp_path / "model.pt", structure(), structure(**changes), structure(1, **changes))
        assert all(words in message for words in expected)
    assert ["the charge of atom" in text for text in complaints(model, structure(charge=-0.5))] == [True, True]


def test_collinear_moments_may_be_flipped():
    def collinear(moment):
        atoms = bulk("FeO", "rocksalt", a=4.3)
        atoms.set_initial_magnetic_moments([moment, 0])
        return atoms

    model = record(new_model({"magmoms": InputConfig()}, magnetism="collinear"), [collinear(2.0)])
    assert not complaints(model, collinear(-2.0)) and "moment" in complaints(model, collinear(-4.0))[0]


def test_a_cells_charge_counts_per_atom():
    def charged(charge, repeat=1):
        return Atoms(bulk("FeO", "rocksalt", a=4.3) * (repeat, 1, 1), info={"total_charge": charge})

    model = record(new_model({"total_charge": InputConfig()}), [charged(0), charged(1)])
    assert not complaints(model, charged(3, repeat=3), charged(1, repeat=3))
    assert ["total charge per atom" in text for text in complaints(model, charged(3))] == [True]
    assert len(complaints(model, charged(-3))) == 1


def test_fine_tuning_widens_the_ranges_and_an_older_file_has_none(model):
    assert not complaints(record(model, [structure(iron=4.0)]), structure(), structure(iron=4.0))
    del model.metadata[RANGES]
    assert not complaints(record(model, [structure(iron=4.0)]), structure(), structure(iron=9.0))


def test_the_checks_of_dynamics_and_of_a_subdomain(model):
    atoms = structure()
    atoms.arrays["initial_magmoms"][6] *= 3
    graph, domain = model.graph(atoms), Domain(model.elements, model.cutoff, model.metadata)
    assert "moment of atom 6" in domain.objection(graph, geometry_of(graph))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        domain.check_part(graph, geometry_of(graph), True, np.arange(100, 106))
        with pytest.raises(ExtrapolationWarning, match="moment of atom 106"):
            domain.check_part(graph, geometry_of(graph), True, np.arange(100, 107))
