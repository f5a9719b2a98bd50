"""A user's subclass and hooks run by every route, or are refused. test_routes.py compares the routes' results."""

import copy

import numpy as np
import pytest
import torch
from helpers import assert_same, crystal, small_model
from routes import Network, given, small

import torchace
from torchace import ACE, ACECalculator, Graph
from torchace.io.blocks import is_local
from torchace.nn import BesselBasis, OneParticleBasis, SymmetricContraction, set_backend
from torchace_training import PropertyModule


class WeakerBase(ACE):
    def environment(self, graph, sources, base=None):
        return super().environment(graph, sources, lambda graph: 0.5 * self.atomic_base(graph))


def halved(module, inputs, output):
    return {name: x / 2 for name, x in output.items()} if isinstance(output, dict) else output / 2


def stretched(module, inputs):
    return inputs[0]._replace(positions=1.01 * inputs[0].positions), *inputs[1:]


CHANGES = {
    "hook": lambda model: model.register_forward_hook(halved),
    "hook before": lambda model: model.register_forward_pre_hook(stretched),
    "hook on the base": lambda model: model.atomic_base.register_forward_hook(halved),
    "hook on a head": lambda model: model.heads["energy"].register_forward_hook(halved),
    "another step": lambda model: setattr(model, "__class__", WeakerBase),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_of_the_model_reaches_a_calculator_that_was_made_before(change):
    model = small()
    calculator, plain = ACECalculator(model), model.predict(crystal())["forces"]
    assert is_local(model)
    CHANGES[change](model)
    expected = model(model.graph(crystal()))["forces"].detach().numpy()
    assert np.abs(expected - plain).max() > 1e-3 and not is_local(model)
    assert_same(calculator.get_forces(crystal()), expected)
    assert_same(copy.deepcopy(model).predict(crystal())["forces"], expected)


def test_the_kernels_come_back_when_a_hook_is_removed():
    model = small()
    with model.atomic_base.register_forward_hook(halved):
        assert model.is_customised
    assert not model.is_customised


def test_a_field_acts_on_the_dipole_that_a_hook_gives():
    model, field = small(), np.array([0.1, 0.2, -0.3])
    whole = ACECalculator(model, electric_field=field).get_forces(crystal())
    model.register_forward_hook(halved)
    assert_same(ACECalculator(model, electric_field=field).get_forces(crystal()), whole / 2)


@pytest.mark.slow
def test_the_calculator_runs_a_subclass_of_the_lightning_module():
    class Halved(PropertyModule):
        def forward(self, graph, properties=None):
            return halved(self, graph, super().forward(graph, properties))

    plain, own = (ACECalculator(kind(Network(), ["energy"]), dtype="float32") for kind in (PropertyModule, Halved))
    assert_same(own.get_forces(crystal()), plain.get_forces(crystal()) / 2)


def test_files_that_hold_no_code_say_so(tmp_path):
    with pytest.warns(UserWarning, match="holds no code"):
        torchace.save(given("subclass"), tmp_path / "model.pt")
    with pytest.raises(ValueError, match="holds no code"):
        torchace.export(given("subclass"), tmp_path / "model.yace", "yace")


def test_mapping_over_weights_leaves_nothing_behind_in_the_model():
    model = small_model(["polarizability"], (3, 3))
    set_backend(model, "torch")
    graph, weights = model.graph(crystal()), {name: torch.stack([x, 3 * x]) for name, x in model.named_parameters()}
    found = torch.func.vmap(lambda own: torch.func.functional_call(model, own, (graph,))["polarizability"])(weights)
    expected = copy.deepcopy(model).predict(crystal())["polarizability"]
    assert_same(found[:, 0], [expected, 3 * expected])


@pytest.mark.parametrize("irreps", ["0e", "2x0e"])
def test_a_contraction_of_one_element_needs_a_species_for_each_atom(irreps):
    base, atoms = OneParticleBasis(["H"], BesselBasis(2, 3.0), l_max=1), crystal()
    atoms.symbols = "H4"
    graph = Graph.from_atoms(atoms, 3.0)
    with pytest.raises(ValueError, match="one for each of 4 atoms"):
        SymmetricContraction(base, irreps, (3, 3))(base(graph), base.species(graph.numbers)[:3])
