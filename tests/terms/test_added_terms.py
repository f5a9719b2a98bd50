"""A term that a user adds counts by every route, or is refused. The physical suites hold it to the laws of a model."""

import math
import pickle
import sys
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.neighborlist import neighbor_list
from helpers import (
    DISPERSION,
    KINDS,
    assert_same,
    crystal,
    dressed,
    inputs_of,
    model_of,
    molecule,
    randomised,
    small_model,
)
from routes import lammps_properties

import torchace
from torchace import ACE, ACECalculator, ModelConfig, Term
from torchace.io.model_file import load_expansion, load_models
from torchace.io.tracing import complaints, example_inputs, trace
from torchace.nn import OneParticleBasis
from torchace.simulate import relax_moments, trajectory_spectrum
from torchace.terms.importing import import_term


class Springs(Term):
    """It has no envelope, so it is right only with exactly its own edges. The neighbour gets a pair's energy."""

    def __init__(self, cutoff=2.5, stiffness=0.7):
        super().__init__()
        self.cutoff, self.length = cutoff, 1.2
        self.stiffness = torch.nn.Parameter(torch.tensor(stiffness))

    def forward(self, graph):
        pairs = self.stiffness * (graph.vectors().norm(dim=1) - self.length) ** 2 / 4
        return {"energies": torch.zeros_like(graph.positions[:, 0]).index_add(0, graph.edge_index[1], pairs)}


class Given(Term):
    def __init__(self, function, cutoff=math.inf, **attributes):
        super().__init__()
        self.function, self.cutoff = function, cutoff
        vars(self).update(attributes)

    def forward(self, graph):
        return self.function(graph)


def with_terms(model, *terms):
    model = deepcopy(model)
    for term in terms:
        model.add_term(term)
    return model


def energy_of_springs(atoms, cutoff):
    return float(np.float32(0.7)) * np.square(neighbor_list("d", atoms, cutoff) - 1.2).sum() / 4


@pytest.mark.parametrize("cutoff", [2.5, 4.5])
@pytest.mark.parametrize("kind", ["sqrt, core", "two layers, spins, charges", "equilibrated charges, a layer"])
def test_a_term_adds_its_share_to_every_kind_of_model(kind, cutoff):
    plain = model_of(kind)
    model, atoms = with_terms(plain, Springs(cutoff)), dressed(plain, crystal())
    found, before = model.predict(atoms), plain.predict(atoms)
    assert found["energy"] - before["energy"] == pytest.approx(energy_of_springs(atoms, cutoff))
    assert_same(found["dipole"], before["dipole"])
    for name, value in model(model.graph(atoms)).items():
        assert_same(found[name], value.reshape(found[name].shape), name, 1e-9)
    assert (model.cutoff, model.expansion_cutoff) == (max(3.5, cutoff), 3.5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_is_the_sum_of_its_terms(kind):
    model = model_of(kind)
    graph = model.graph([dressed(model, crystal()), dressed(model, molecule())])
    shares = [term(graph) for term in model.terms]
    assert all(isinstance(term, Term) for term in model.terms)
    for name, value in model(graph, list(shares[0])).items():
        assert_same(sum(own.get(name, 0) for own in shares), value, name)


def test_the_other_terms_keep_their_kernels(monkeypatch):
    model = with_terms(small_model(), Springs(4.5))
    expected = model(model.graph(crystal()))["forces"]
    monkeypatch.setattr(OneParticleBasis, "forward", lambda *_: pytest.fail("it took the modules"))
    assert_same(ACECalculator(model).get_forces(crystal()), expected)
    with torch.no_grad():
        assert_same(model(model.graph(crystal()))["forces"], expected)


def test_a_calculator_that_was_made_before_counts_the_term():
    model, atoms = small_model(), crystal()
    atoms.calc = ACECalculator(model)
    before = atoms.get_potential_energy()
    model.add_term(Springs(4.5))
    for _ in range(4):  # Its neighbour lists are kept for some of these.
        assert atoms.get_potential_energy() - before == pytest.approx(energy_of_springs(atoms, 4.5))
        atoms.positions[0] += 0.1
        before = small_model().predict(atoms)["energy"]
    assert pickle.loads(pickle.dumps(atoms.calc)).get_potential_energy(crystal()) == model.predict(crystal())["energy"]


def test_a_terms_weights_have_gradients():
    model = with_terms(small_model(), Springs())
    model(model.graph(crystal()), ["energy"])["energy"].sum().backward()
    assert 0.7 * model.added_terms[0].stiffness.grad.item() == pytest.approx(energy_of_springs(crystal(), 2.5))


def ions(graph):
    charges = torch.where(graph.numbers == 1, 0.4, -0.4).to(graph.positions)
    return {"dipole": graph.sum(charges[:, None] * graph.positions)}


def test_a_share_of_the_dipole_gives_born_charges_and_forces_in_a_field():
    plain, atoms, field = small_model(), crystal(), np.array([0.1, 0.2, -0.3])
    model, charges = with_terms(plain, Given(ions)), np.float32([-0.4, 0.4, 0.4, -0.4]).astype(float)
    born = [each.predict(atoms, "born_effective_charges")["born_effective_charges"] for each in (model, plain)]
    assert_same(born[0] - born[1], charges[:, None, None] * np.eye(3))
    forces = [ACECalculator(each, electric_field=field).get_forces(atoms) for each in (model, plain)]
    assert_same(forces[0] - forces[1], np.outer(charges, field))


def test_a_terms_ions_may_cross_the_boundary_in_a_spectrum():
    calculator, frames = ACECalculator(with_terms(small_model(["dipole"], (2,)), Given(ions))), []
    for step in range(20):
        frames.append(crystal())
        frames[-1].positions[0] += 0.2 * np.sin(0.5 * step)
    wrapped = [Atoms(atoms, positions=atoms.get_positions(wrap=True)) for atoms in frames]
    expected, found = (trajectory_spectrum(x, calculator, 2 * units.fs, 300).infrared for x in (frames, wrapped))
    assert_same(found, expected, tolerance=1e-8)


def test_a_term_of_the_moments_counts_when_they_are_relaxed():
    model = ACE(ModelConfig(("H", "O"), 3.5, max_degree=(3, 3), magnetism="noncollinear"), ["energy"])
    model.add_term(Given(lambda graph: {"energies": -graph.inputs["magmoms"][:, 2]}, cutoff=0.0))
    atoms = crystal()
    atoms.set_initial_magnetic_moments([[0.6, 0, 0.8]] * 4)
    assert_same(model.predict(atoms)["magnetic_forces"], [[0, 0, 1.0]] * 4)
    relax_moments(atoms, model, fixed_lengths=True)
    assert_same(atoms.get_initial_magnetic_moments(), [[0, 0, 1.0]] * 4, tolerance=1e-4)


def zeros(graph):
    return 0 * graph.positions[:, 0]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Springs, "is a class"),
        (torch.nn.Identity(), "subclass of torchace.Term"),
        (Term(), "cutoff is None"),
        (Springs(float("nan")), "cutoff is nan"),
        (Given(dict, 3.0, edge_cutoff=4.0), "beyond its cutoff"),
        (Given(dict, elements=["H"]), "knows only H, but the model has O"),
        (Given(dict, elements=[1, 8]), "expected a list of symbols"),
        (Given(dict, shares=[]), "expected a list of names"),
        (Given(lambda graph: graph.inputs["magmoms"]), "reads magmoms.*set model.magnetism"),
        (Given(dict, shares=["gap"]), "gives 'gap', but the model's properties are"),
        (Given(zeros), "returns a Tensor; expected a dict"),
        (Given(lambda graph: {"forces": graph.positions}), "give only its share of the energy"),
        (Given(lambda graph: {"energies": zeros(graph).sum()}), r"has the shape \(\); expected \(4,\)"),
        (Given(lambda graph: {"energies": zeros(graph).detach().numpy()}), "expected a tensor"),
        (Given(lambda graph: {"energies": zeros(graph), "energy": zeros(graph)[:1]}), "returns both"),
        (Given(ions, shares=["energies"]), "not among the shares that it states"),
    ],
)
def test_a_bad_term_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        with_terms(small_model(max_degree=(2,)), term).predict(crystal())


def test_a_term_cannot_be_added_twice():
    term = Springs()
    with pytest.raises(ValueError, match="would count twice"):
        with_terms(small_model(max_degree=(2,)), term, term)


@pytest.fixture
def saved(tmp_path):
    model = with_terms(small_model(), Springs(stiffness=1.3))
    torchace.save(model, tmp_path / "model.pt")
    return model, tmp_path / "model.pt"


def test_loading_asks_for_the_term_and_gives_it_its_weights(saved):
    (model, path), term = saved, Springs()
    with pytest.raises(ValueError, match=r"model.pt: the model has the term Springs.*terms=\[Springs\(\)\]"):
        torchace.load(path)
    assert_same(torchace.load(path, terms=[term]).predict(crystal())["forces"], model.predict(crystal())["forces"])
    assert term.stiffness.item() == pytest.approx(0.7)
    with pytest.raises(ValueError, match=r"of the cutoff 2.5 Å, but this one has 3.0"):
        torchace.load(path, terms=[Springs(3.0)])
    term.length = 1.5
    with pytest.warns(UserWarning, match=r"had length = 1.2"):
        torchace.load(path, terms=[term])


def test_a_model_whose_terms_are_set_aside_still_names_them(saved):
    model, path = saved
    torchace.save(load_expansion(path), path)
    assert_same(torchace.load(path, [Springs()]).predict(crystal())["forces"], model.predict(crystal())["forces"])


def test_each_file_takes_its_own_terms_and_the_first_that_fits_any_other(saved, tmp_path):
    torchace.save(small_model(), tmp_path / "plain.pt")
    torchace.save(small_model(["dipole"], (2,)), tmp_path / "dipole.pt")
    models = load_models([tmp_path / "dipole.pt", tmp_path / "plain.pt", saved[1]], [Springs(), DISPERSION])
    names = [[type(term).__name__ for term in model.added_terms] for model in models]
    assert names == [[], ["Dispersion"], ["Springs"]]
    torchace.save(small_model(["energy"], (2,)), tmp_path / "energy.pt")
    calculator = ACECalculator([tmp_path / "energy.pt", tmp_path / "dipole.pt"], terms=[Given(ions)])
    assert [len(model.added_terms) for model in calculator.models] == [0, 1]
    with pytest.raises(ValueError, match="would count twice"):
        torchace.load(tmp_path / "plain.pt", [DISPERSION, DISPERSION])


@pytest.mark.parametrize("wrap", [lambda x: {"H": x}, lambda x: np.full(100, x), torch.tensor, torch.nn.Softshrink])
def test_a_change_of_any_data_in_a_term_is_noticed(wrap, tmp_path):
    def springs(value):
        term = Springs(np.float32(2.5))
        term.data = wrap(value)
        return term

    torchace.save(with_terms(small_model(max_degree=(2,)), springs(0.1)), tmp_path / "model.pt")
    with warnings.catch_warnings(action="error"):
        torchace.load(tmp_path / "model.pt", [springs(0.1)])
    with pytest.warns(UserWarning, match="saved with a Springs that had data"):
        torchace.load(tmp_path / "model.pt", [springs(0.2)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lost_gradient_is_warned_of(dtype):
    def partly_detached(graph):
        energies = Springs()(graph)["energies"]
        return {"energies": energies + energies.detach()}

    model = small_model(max_degree=(2,)).to(dtype)
    with pytest.warns(UserWarning, match="otherwise than its gradient says"):
        with_terms(model, Given(partly_detached, 2.5)).predict(crystal())
    with warnings.catch_warnings(action="error"):
        with_terms(model, Springs(), Given(ions), Given(charging)).predict(crystal())


def test_the_file_of_a_term_may_import_one_beside_it(tmp_path):
    (tmp_path / "reach_of_a_term.py").write_text("CUTOFF = 2.0")
    lines = ["import torchace, reach_of_a_term", "class Own(torchace.Term):", "    cutoff = reach_of_a_term.CUTOFF"]
    (tmp_path / "own.py").write_text("\n".join(lines))
    assert import_term(f"{tmp_path / 'own.py'}:Own").cutoff == 2.0 and str(tmp_path) not in sys.path


@pytest.mark.parametrize(
    ("name", "message"),
    [("Dispersion", "expected FILE.py:Name"), ("no_such_module:A", "cannot import"), ("math:pi", "no torchace.Term")],
)
def test_a_bad_name_of_a_term_is_explained(name, message):
    with pytest.raises(ValueError, match=message):
        import_term(name)


def test_the_example_is_grimmes_dispersion_in_sixty_lines():
    model = ACE(ModelConfig(("H", "C"), 3.0, max_degree=(2,)), ["energy"])
    model.add_term(import_term(DISPERSION))
    c6, damping = np.sqrt(0.14 * 1.75) * 10.3643, 1 / (1 + np.exp(-20 * (3.2 / (1.001 + 1.452) - 1)))
    energy = model.predict(Atoms("CH", [[0, 0, 0], [0, 0, 3.2]]))["energy"]
    assert energy == pytest.approx(-0.75 * c6 / 3.2**6 * damping, rel=1e-5)
    assert len(Path(DISPERSION.rpartition(":")[0]).read_text(encoding="utf-8").splitlines()) <= 60


def charging(graph):
    return {"energy": graph.total_charge**2 / graph.sizes()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
def test_an_export_has_each_terms_own_edges_and_the_total_charge(tmp_path):
    model = with_terms(small_model(["energy"], (2,)), Springs(), Springs(4.5), Given(charging))
    torchace.export(model, tmp_path / "model.pt2", "pt2")
    program = torch.export.load(tmp_path / "model.pt2").module()
    for atoms in (molecule(charge=2), crystal(), molecule()[:1]):
        found, expected = program(inputs_of(model, atoms)), model.predict(atoms)
        for name in ("energy", "forces"):
            assert np.allclose(found[name].reshape(expected[name].shape), expected[name], rtol=1e-10, atol=1e-12)
    with pytest.raises(ValueError, match="would leave out your terms"):
        torchace.export(model, tmp_path / "model.yace", "yace")


@pytest.mark.slow
def test_layers_can_be_traced_beside_a_term_of_a_longer_range():
    layers = ACE(ModelConfig(("H", "O"), 3.5, channels=2, layers=1, layer_order=1), ["energy"])
    model = with_terms(randomised(layers), Springs(4.5))
    example = example_inputs(model, batched=False)
    traced = trace(model, example)
    for atoms in (crystal(), Atoms("HO", [[0, 0, 0], [0, 0, 4]])):  # The layers have no edge in the second.
        values = traced(*(inputs_of(model, atoms)[name] for name in example))[len(complaints(model)) :]
        assert_same(values[list(model.properties).index("forces")], model.predict(atoms, "forces")["forces"])


def two_hops(graph):
    """Its energies depend on the neighbours of the neighbours."""
    own = Springs()(graph)["energies"]
    return {"energies": torch.zeros_like(own).index_add(0, graph.edge_index[0], own[graph.edge_index[1]])}


@pytest.mark.parametrize("term", [Springs(), Springs(4.5), Given(two_hops, 5.0, edge_cutoff=2.5)])
def test_lammps_counts_a_term_of_finite_range(term, request):
    model = with_terms(model_of("one layer, groups"), term)
    expected = model.predict(crystal())
    for name, value in lammps_properties(model, model, request)(crystal()).items():
        assert_same(value, expected[name], name, 1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Given(charging), "has Given, whose cutoff is infinite"),
        (Given(charging, 3.0), "needs the 'energies' of atoms"),
        (Given(two_hops, 2.5), "does not keep to its 2.5 Å"),
        (Given(lambda graph: {"energies": graph.volumes()[graph.batch]}, 3.0), "does not keep to its 3 Å"),
    ],
)
def test_lammps_refuses_a_term_that_looks_further(term, message, request):
    model = with_terms(small_model(max_degree=(2,)), term)
    with pytest.raises(ValueError, match=message):
        lammps_properties(model, model, request)(crystal())
