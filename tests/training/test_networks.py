"""Someone's own network: built from the public modules, trained by a stock Trainer, and run in ASE and exported."""

import ase.io
import numpy as np
import pytest
import torch
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixCartesian
from e3nn import o3
from helpers import (
    alloy,
    assert_same,
    crystal,
    derivative,
    inputs_of,
    labelled,
    molecule,
    randomised,
    small_model,
)
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

import torchace
from torchace import ACE, ACECalculator, ExtrapolationWarning, Graph
from torchace.nn import (
    BesselBasis,
    ChebyshevBasis,
    OneParticleBasis,
    Readout,
    SymmetricContraction,
)
from torchace.properties import BUILT_IN
from torchace_training import AtomsDataModule, PropertyModule, evaluate, train

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:::lightning_fabric")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
HO = ["H", "O"]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Network(torch.nn.Module):
    """Eight channels of the complete basis, and one of e3nn's linear maps for each property."""

    def __init__(self, elements, names, cutoff=3.5):
        super().__init__()
        self.base = OneParticleBasis(elements, ChebyshevBasis(4, cutoff, 2.0), l_max=2)
        self.contraction = SymmetricContraction(self.base, "8x0e+8x1o+8x2e", (6, 6))
        self.readouts = torch.nn.ModuleList(Readout(BUILT_IN[name], cutoff=cutoff) for name in names)
        self.maps = torch.nn.ModuleList(o3.Linear(self.contraction.irreps_out, r.irreps_in) for r in self.readouts)
        self.double()

    def forward(self, graph):
        features = self.contraction(self.base(graph), self.base.species(graph.numbers))
        return {r.target.name: r(last(features), graph) for r, last in zip(self.readouts, self.maps, strict=True)}


def fit(network, data, epochs, **options):
    module, trainer = PropertyModule(network, data.properties), Trainer(max_epochs=epochs, **QUIET | options)
    trainer.fit(module, data)
    return module, trainer


@pytest.mark.slow
def test_the_defaults_learn_the_polarizability_of_the_zundel_cation(shared):
    files = {name: shared / "bench" / "water_zundel" / f"{name}.xyz" for name in ("train", "test")}
    data = AtomsDataModule(**files, targets=["polarizability"], cutoff=5.0, batch_size=16)
    module, trainer = fit(Network(HO, ["polarizability"], 5.0), data, 10)
    spread = np.sqrt(data.sets["test"].labels("polarizability").var(0).mean())
    assert trainer.test(module, data, verbose=False)[0]["test_polarizability_rmse"] < 0.5 * spread


@pytest.fixture(scope="module")
def trained(example, tmp_path_factory):
    """With labels in another unit, some missing, and a user's own logger and callbacks."""
    frames, folder = ase.io.read(example / "train.xyz", ":"), tmp_path_factory.mktemp("network")
    for k, atoms in enumerate(frames):
        atoms.info["mu"] = atoms.calc.results.pop("dipole") / units.Debye
        if k % 4 == 0:
            del atoms.calc.results["energy"]
    options = {"targets": ["energy", "forces", "dipole"], "properties": {"dipole": {"unit": "Debye"}}, "cutoff": 3.5}
    data = AtomsDataModule(frames[:160], frames[160:180], frames[180:], **options, batch_size=12)
    callbacks = [EarlyStopping("val_forces_rmse", patience=20), ModelCheckpoint(folder, save_last=True)]
    torch.manual_seed(0)
    own = {"callbacks": callbacks, "logger": CSVLogger(folder), "enable_checkpointing": True}
    return *fit(Network(data.elements, ["energy", "dipole"]), data, 15, **own), data, folder


@pytest.mark.slow
def test_a_stock_trainer_fits_validates_tests_and_predicts(trained):
    module, trainer, data, folder = trained
    assert "val_dipole_mae" in trainer.validate(module, data, verbose=False)[0]
    errors, batches = trainer.test(module, data, verbose=False)[0], trainer.predict(module, data)
    for name in ("energy", "forces", "dipole"):
        labels = data.sets["test"].labels(name)
        found = torch.cat([batch[name] for batch in batches]).numpy().reshape(labels.shape)
        rmse = np.sqrt(np.nanmean((found - labels) ** 2))
        assert errors[f"test_{name}_rmse"] == pytest.approx(rmse / (4 if name == "energy" else 1), rel=1e-5)
        assert rmse < 0.4 * np.sqrt(np.nanvar(labels, axis=0).mean()), name
    assert "val_loss" in next(folder.rglob("metrics.csv")).read_text()


@pytest.mark.slow
def test_a_trained_network_runs_in_ase_and_from_its_checkpoint(trained):
    module, _, data, folder = trained
    atoms, direction = data.sets["test"][0].frame.atoms.copy(), np.random.default_rng(0).normal(size=(4, 3))
    network = Network(data.elements, ["energy", "dipole"])
    loaded = PropertyModule.load_from_checkpoint(folder / "last.ckpt", network=network, properties=data.properties)
    atoms.calc = ACECalculator(loaded)
    assert_same(atoms.get_dipole_moment(), module(Graph.from_atoms(atoms, 3.5))["dipole"][0])

    def energy(step):
        moved = atoms.copy()
        moved.positions += step * direction
        return atoms.calc.get_potential_energy(moved)

    assert_same(-np.vdot(atoms.get_forces(), direction), derivative(energy), tolerance=1e-6)
    assert np.abs(atoms.calc.get_property("born_effective_charges", atoms).sum(0)).max() < 1e-10
    atoms.positions *= 2
    with pytest.warns(ExtrapolationWarning):
        atoms.get_forces()
    with pytest.raises(ValueError, match="unknown element Cu"):
        atoms.calc.get_forces(bulk("Cu"))


@pytest.mark.slow
def test_a_trained_network_exports(trained, tmp_path):
    module, _, data, _ = trained
    torchace.export(module, tmp_path / "model.ts")
    frames = [example.frame.atoms for example in data.sets["test"].examples[:3]]
    found = torch.jit.load(tmp_path / "model.ts")(inputs_of(module.model, frames))
    for name in ("energy", "forces", "dipole"):
        assert_same(found[name], module(module.model.graph(frames))[name], name)


@pytest.mark.slow
def test_a_bare_network_runs_and_one_that_cannot_be_traced_is_refused(tmp_path):
    class Counting(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.base, self.readout = OneParticleBasis(HO, BesselBasis(1, 3.5), l_max=0), Readout(BUILT_IN["energy"])

        def forward(self, graph):
            return {"energy": self.readout(self.base(graph)[:, :1] / len(graph.numbers), graph)}

    network = Counting()
    assert_same(
        ACECalculator(network).get_potential_energy(molecule()), network(Graph.from_atoms(molecule(), 3.5))["energy"][0]
    )
    with pytest.raises(ValueError, match=r"cannot be exported.*x\.shape\[0\]"):
        torchace.export(network, tmp_path / "model.ts")
    assert not list(tmp_path.iterdir())


def test_the_scale_leaves_the_charge_of_an_ion_alone():
    frames = [molecule(seed) for seed in range(16)]
    for atoms in frames:
        atoms.info["dipole"] = atoms.positions.mean(0) + 0.001 * atoms.get_distance(0, 1, vector=True)
    module, _ = fit(Network(HO, ["dipole"]).float(), AtomsDataModule(frames, cutoff=3.5), 1)
    assert module.model.scalings[0].scales[0] < 0.01
    moved, calculator = molecule(), ACECalculator(module)
    moved.translate([2, 0, 0])
    assert_same(
        calculator.get_dipole_moment(moved) - calculator.get_dipole_moment(molecule()), np.array([2.0, 0, 0]), "", 1e-4
    )


@pytest.mark.slow
def test_an_ace_is_such_a_network():
    teacher = small_model(["energy"], (3, 3))
    frames = labelled([crystal(seed) for seed in range(24)], teacher, ["energy", "forces", "stress"])
    data = AtomsDataModule(frames[:20], test=frames[20:], cutoff=3.5, batch_size=4)
    module, trainer = fit(ACE(teacher.config, ["energy"]), data, 20)
    spread = evaluate(teacher, frames)["forces"]["spread"]
    assert trainer.test(module, data, verbose=False)[0]["test_forces_rmse"] < 0.5 * spread
    atoms = crystal()
    atoms.calc = ACECalculator(module)
    assert_same(atoms.get_potential_energies().sum(), atoms.get_potential_energy())

    assert_same(module.network.predict(atoms)["energy"], atoms.get_potential_energy())
    assert_same(module.network.predict(atoms)["forces"], atoms.get_forces())

    kept, _ = fit(randomised(ACE(teacher.config, ["energy"])), AtomsDataModule(frames, cutoff=5.0), 0)
    assert_same(kept(teacher.graph(atoms))["forces"], teacher.predict(atoms)["forces"])


class Springs(torchace.Term):
    """A term of a longer range than the rest of the model."""

    cutoff = 4.0

    def forward(self, graph):
        bonds = 0.5 * (self.cutoff - graph.vectors().norm(dim=1)) ** 3
        return {"energies": bonds.new_zeros(len(graph.numbers)).index_add(0, graph.edge_index[0], bonds)}


def test_a_checkpoint_needs_the_same_terms_even_if_they_have_no_weights():
    plain, model = small_model(["energy"], (2,)), small_model(["energy"], (2,))
    model.add_term(Springs())
    state = PropertyModule(model, ["energy"]).state_dict()
    PropertyModule(model, ["energy"]).load_state_dict(state)
    with pytest.raises(ValueError, match=r"saved with network.added_terms = \['Springs'\], but .* has \[\]"):
        PropertyModule(plain, ["energy"]).load_state_dict(state)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["energy"], ["energy", "forces"]], ids=" and ".join)
def test_an_ace_with_a_term_is_trained_as_if_on_what_the_term_leaves(names):
    structures, students = [crystal(seed) for seed in range(8)], []
    for terms in ([], [Springs()]):
        teacher = small_model(["energy"], (3, 3))
        student = ACE(teacher.config, ["energy"])
        for term in terms:
            teacher.add_term(term)
            student.add_term(term)
        torch.manual_seed(0)
        fit(student, AtomsDataModule(labelled(structures, teacher, names), cutoff=4.0, batch_size=4), 2)
        assert list(student.added_terms) == terms
        del student.added_terms[:]
        student.rebuild_terms()
        students.append(student.predict(crystal(9)))
    for name in ("energy", "forces"):
        assert_same(students[1][name], students[0][name], name, 1e-5)


def copper_data(shift=0.0, constraint=None):
    frames = [alloy(["Cu"], seed=seed) for seed in range(8)]
    for atoms in frames:
        energy, forces = EMT().get_potential_energy(atoms), EMT().get_forces(atoms)
        atoms.set_constraint(constraint)
        forces[:, 2] *= constraint is None
        atoms.calc = SinglePointCalculator(atoms, energy=80 * energy + shift * len(atoms), forces=80 * forces)
    return AtomsDataModule(frames, frames, cutoff=3.5)


@pytest.mark.slow
@pytest.mark.parametrize("layers", [{}, {"channels": 2, "layer_order": 1}], ids=["basis", "layers"])
def test_an_ace_keeps_its_reference_energies_and_loses_the_uncertainties_of_its_old_weights(layers):
    options = {"cutoff": 3.5, "reference_energies": {"Cu": -7.0}, **(layers or {"max_degree": [3]})}
    frames = [example.frame.atoms for example in copper_data().sets["train"].examples]
    model = train(train=frames, model=options, descent={"max_epochs": 1}, out=None, quiet=True).model
    module, _ = fit(model, copper_data(shift=1.0), 2)
    assert_same(ACECalculator(module).get_potential_energy(ase.Atoms("Cu")), -7.0)
    assert not model.uncertain()


def test_a_second_fit_follows_energies_with_another_zero():
    module, trainer = fit(Network(["Cu"], ["energy"]), copper_data(), 1)
    Trainer(max_epochs=1, **QUIET).fit(module, shifted := copper_data(shift=1e4))
    loaders = [shifted.val_dataloader(), shifted.val_dataloader()]
    assert trainer.validate(module, loaders, verbose=False)[0]["val_energy_rmse"] < 100


def test_forces_along_the_free_directions_of_atoms_set_the_scale():
    data = copper_data(constraint=FixCartesian(range(8), (False, False, True)))
    module, _ = fit(Network(["Cu"], ["energy"]), data, 1)
    assert module.model.scalings[0].scales > 5


def test_a_dipole_that_is_made_of_charges_is_not_scaled():
    def with_dipole(_, arguments, results):
        return results | {"dipole": arguments[0].sum(results["charges"][:, None] * arguments[0].positions)}

    frames, network = [molecule(seed, charge=0) for seed in range(8)], Network(HO, ["charges"])
    for atoms in frames:
        atoms.info["dipole"] = 0.01 * atoms.get_distance(0, 1, vector=True)
    network.register_forward_hook(with_dipole)
    calculator, moved = ACECalculator(fit(network, AtomsDataModule(frames, cutoff=3.5), 1)[0]), molecule()
    moved.translate([2, 0, 0])
    assert_same(calculator.get_dipole_moment(moved) - calculator.get_dipole_moment(molecule()), np.array([2.0, 0, 0]))


def test_bad_options_are_named():
    frames = [example.frame.atoms for example in copper_data().sets["train"].examples]
    for options in ({"shuffle": False}, {"cuttoff": 4}, {"properties": {"energy": {"units": "eV"}}}):
        with pytest.raises(ValueError, match=r"shuffle|cuttoff|units"):
            AtomsDataModule(frames, **options)
    with pytest.raises(ValueError, match="32 or 64 bits"):
        fit(Network(["Cu"], ["energy"]).float(), copper_data(), 1, precision="bf16-mixed")


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda x: x["energy"], "returns a Tensor; expected a dict"),
        (lambda x: {"Energy": x["energy"]}, "gives Energy, but 'energy' is needed"),
        (lambda x: {"energy": x["energy"].repeat(6)}, r"has the shape \(12,\); expected \(2,\)"),
    ],
)
def test_a_wrong_output_is_named(output, message):
    network = Network(HO, ["energy"])
    network.register_forward_hook(lambda _, __, results: output(results))
    with pytest.raises(ValueError, match=message):
        PropertyModule(network, ["forces"])(Graph.from_atoms([molecule(), molecule(1)], 3.5))
