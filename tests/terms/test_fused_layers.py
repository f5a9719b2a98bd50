"""Predictions without autograd equal those of the modules: of layers, of Born charges, and of uncertainties."""

from functools import wraps
from unittest.mock import patch

import pytest
import torch
from ase import Atoms
from helpers import (
    CORE,
    assert_same,
    crystal,
    dressed,
    labelled,
    model_of,
    molecule,
    names_for,
    randomised,
    small_model,
)

from torchace import ACE, ModelConfig
from torchace.kernels import layer, stack
from torchace.nn import set_backend
from torchace.runtime.fused import FusedPath
from torchace_training import train

LAYERED = ["one layer, groups", "two layers, spins, charges"]


def loose_crystal(repeats=1):
    """Clear of the core."""
    atoms = crystal() * repeats
    atoms.set_cell(1.45 * atoms.cell, scale_atoms=True)
    return atoms


def assert_as_the_modules(model, atoms, monkeypatch, names=None):
    names = names or [name for name in names_for(model, atoms) if not model.describe(name).takes_several_passes]
    expected = model(model.graph(atoms), names)
    with monkeypatch.context() as context:
        # With the name of our own method, it does not count as a user's, which would turn the kernels off.
        context.setattr(ACE, "environment", wraps(ACE.environment)(lambda *_: pytest.fail("it took the modules")))
        actual = model.predict(atoms, names)
    for name in names:
        assert_same(actual[name], expected[name].reshape(actual[name].shape), name)


@pytest.mark.parametrize("kind", LAYERED)
def test_layers(kind, monkeypatch):
    model = model_of(kind)
    assert_as_the_modules(model, dressed(model, loose_crystal()), monkeypatch)


@pytest.mark.parametrize(("functions", "channels"), [(5, 6), (10, 20)])
def test_neighbours_of_one_element_are_pooled_together(functions, channels, monkeypatch):
    config = ModelConfig(("H", "O"), 3.5, channels=channels, layers=2, layer_radial=functions)
    for name, value in {"BREAK_EVEN": 0, "BLOCK_ATOMS": 5}.items():
        monkeypatch.setattr(stack, name, value)
    model = randomised(ACE(config, ["energy", "polarizability"]))
    with patch.object(layer, "pool_by_element_adjoint", wraps=layer.pool_by_element_adjoint) as kernel:
        for atoms in (loose_crystal(2), molecule() + Atoms("H", [[9, 9, 9]])):
            assert_as_the_modules(model, atoms, monkeypatch)
    assert kernel.called


def test_layers_and_a_basis_inside_the_core(monkeypatch):
    config = ModelConfig(("H", "O"), 3.5, max_degree=(4, 4), channels=6, layers=2, core="zbl", core_radii=CORE)
    assert_as_the_modules(randomised(ACE(config, ["energy"])), crystal(), monkeypatch)


def test_layers_with_reference_energies_and_changed_weights(monkeypatch):
    config = ModelConfig(("H", "O"), 3.5, channels=4, layer_order=2, reference_energies={"H": -13.6})
    model = ACE(config, ["energy"])
    for seed in (0, 1):
        assert_as_the_modules(randomised(model, seed), molecule() + Atoms("H", [[9, 9, 9]]), monkeypatch)


def test_many_atoms_on_threads_and_with_nothing_kept(monkeypatch):
    model, before = model_of(LAYERED[1]), torch.get_num_threads()
    atoms = dressed(model, loose_crystal(2))
    expected = model_of(LAYERED[1], "torch").predict(atoms)
    for name, value in {"KEPT_BYTES": 0, "BLOCK_ATOMS": 5, "WORK_PER_THREAD": 10}.items():
        monkeypatch.setattr(stack, name, value)
    torch.set_num_threads(3)
    try:
        first, second = model.predict(atoms), model.predict(atoms)
    finally:
        torch.set_num_threads(before)
    for name, value in expected.items():
        assert_same(first[name], value, name)
        assert (first[name] == second[name]).all()


@pytest.mark.parametrize("make", [molecule, crystal])
def test_born_charges_and_raman_tensors_of_a_linear_model(make, monkeypatch):
    assert_as_the_modules(small_model(), make(), monkeypatch, ["born_effective_charges", "raman_tensors"])


def test_uncertainties_of_a_linear_model(monkeypatch):
    names = ["energy", "forces", "dipole", "polarizability"]
    frames = labelled([molecule(seed, 0) for seed in range(12)], small_model(), names, noise=0.01)
    model = train(train=frames, targets=names, model={"max_degree": [3, 3]}, out=None, quiet=True).model
    calls, changes = [], FusedPath.changes
    monkeypatch.setattr(FusedPath, "changes", lambda *arguments: calls.append(1) or changes(*arguments))
    actual = model.uncertainty(frames[0], names)
    assert len(calls) == 3
    set_backend(model, "torch")
    for name, value in model.uncertainty(frames[0], names).items():
        assert_same(actual[name], value, name, tolerance=1e-7)
    assert len(calls) == 3
