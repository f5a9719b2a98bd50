"""Dipoles, charges and Born charges of separate molecules do not depend on each other."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import assert_same, crystal, inputs_of, labelled, molecule, randomised, rotation, slab, transformed

import torchace
from torchace import ACE, ACECalculator, Graph, ModelConfig, Property
from torchace.nn import Readout, set_backend
from torchace.nn.charge_flow import BondFlow, FragmentFlow
from torchace.properties import BUILT_IN
from torchace_training import predict, train

CUTOFF = 3.5
BASIS = ModelConfig(("H", "O"), CUTOFF, r0=2.0, max_degree=(4, 4))
CONFIGS = {
    "bonds": BASIS,
    "layers": ModelConfig(("H", "O"), CUTOFF, channels=4, layer_order=3, l_max=2, layer_radial=4),
    "fragments": replace(BASIS, charge_flow="fragments"),
    "formal charges": replace(BASIS, formal_charges={"H": 1, "O": -2}),
}
OWN_BORN = replace(BUILT_IN["born_effective_charges"], name="own_born")
NAMES = ["dipole", "charges", "own_born", "born_effective_charges"]


@cache
def model_with(kind, backend="numba"):
    model = randomised(ACE(CONFIGS[kind], ["dipole", "charges", OWN_BORN]))
    set_backend(model, backend)
    return model


def pair(gap):
    """Two unlike neutral molecules, whose closest atoms are this far apart."""
    first, second = molecule(charge=0), transformed(molecule(1, charge=0)[:3], rotation())
    second.translate(
        first.positions[first.positions[:, 0].argmax()] - second.positions[second.positions[:, 0].argmin()]
    )
    second.translate([gap, 0, 0])
    return first, second


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("kind", CONFIGS)
def test_distant_molecules_add_up(kind, backend):
    model = model_with(kind, backend)
    for gap in (CUTOFF + 0.01, 100):
        first, second = pair(gap)
        for name in NAMES:
            a, b, both = (ACECalculator(model).get_property(name, atoms) for atoms in (first, second, first + second))
            assert_same(both, a + b if name == "dipole" else np.concatenate([a, b]), name)


@pytest.mark.parametrize("kind", ["bonds", "layers"])
def test_they_part_smoothly(kind):
    def parted(gap):
        first, second = pair(gap)
        return model_with(kind).predict(first + second, NAMES)

    near, inside, outside = (parted(CUTOFF + step) for step in (-0.5, -1e-7, 1e-7))
    for name in NAMES:
        assert_same(inside[name], outside[name], name, tolerance=1e-5)
        assert np.abs(near[name] - outside[name]).max() > 1e-3 * np.abs(outside[name]).max()


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("kind", CONFIGS)
@pytest.mark.parametrize("pbc", [True, (True, False, True)])
def test_a_molecule_in_a_large_box_is_the_free_one(kind, backend, pbc):
    model, free = model_with(kind, backend), molecule(charge=0)
    boxed = Atoms(free.numbers, free.positions - 0.6, cell=[[12, 0, 0], [3, 13, 0], [-2, 1, 14]], pbc=pbc)
    boxed.wrap()
    assert np.ptp(boxed.positions, axis=0).max() > 10
    for name in NAMES:
        assert_same(model.predict(boxed, name)[name], model.predict(free, name)[name], name)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [("bonds", "a.pt2"), ("formal charges", "a.ts"), ("fragments", "a.pt2")])
def test_exports_add_up(kind, name, tmp_path):
    model = randomised(ACE(replace(CONFIGS[kind], max_degree=(3,)), ["dipole"]))
    torchace.export(model, tmp_path / name, "pt2" if name.endswith("pt2") else "torchscript")
    export = torch.export.load(tmp_path / name).module() if name.endswith("pt2") else torch.jit.load(tmp_path / name)
    first, second = pair(5.0)
    boxed = Atoms((first + second).numbers, (first + second).positions - 0.6, cell=[25, 20, 20], pbc=True)
    boxed.wrap()
    for atoms in (first + second, boxed):
        expected = model.predict(first)["dipole"] + model.predict(second)["dipole"]
        assert_same(export(inputs_of(model, atoms))["dipole"][0], expected)
    for atoms in (crystal(), slab(), molecule()):
        assert_same(export(inputs_of(model, atoms))["dipole"][0], model.predict(atoms)["dipole"])


@pytest.mark.parametrize("columns", [2, 20], ids=["by edges", "dense"])
def test_in_a_compact_molecule_the_flow_takes_off_only_the_sum(columns):
    chain = Atoms("H12", np.outer(np.arange(12), [1.1, 0, 0]))
    chain.rattle(0.2, seed=0)
    graph, q = Graph.from_atoms(chain, CUTOFF), np.random.default_rng(0).normal(size=(12, columns))
    neutral = BondFlow(CUTOFF).neutral(torch.from_numpy(q), graph).numpy()
    shares = ((1 - (chain.get_all_distances() / CUTOFF) ** 4).clip(0) ** 2).sum(1)
    assert_same(neutral, q - np.outer(shares / shares.sum(), q.sum(0)), tolerance=0.02)
    assert np.abs(neutral.sum(0)).max() < 1e-12
    assert_same(q.T @ BondFlow(CUTOFF).arms(graph).numpy(), neutral.T @ chain.positions)


def test_an_export_finds_the_fragments_of_long_chains_in_any_order():
    random = np.random.default_rng(0)
    places = np.concatenate([np.arange(10_000), 10_002 + np.arange(50)])
    for order in (np.arange(len(places)), random.permutation(len(places))):
        chains = Atoms(np.ones(len(places)), np.outer(places[order] - 77, [1.0, 0, 0]), cell=[10_060, 9, 9], pbc=True)
        chains.wrap()
        graph, flow = Graph.from_atoms(chains, 1.5), FragmentFlow(1.5)
        expected = flow.arms(graph)
        assert expected.abs().max() == pytest.approx(4999.5)
        set_backend(flow, "export")
        assert_same(flow.arms(graph), expected)


def test_a_readout_of_your_own_adds_up_with_or_without_a_cutoff():
    first, second = pair(4.0)
    features = torch.from_numpy(np.random.default_rng(0).normal(size=(9, 4)))
    for cutoff in (None, CUTOFF):
        readout = Readout(Property("mu", "i", charge_rule="moment"), cutoff=cutoff)
        both, a, b = (Graph.from_atoms(atoms, CUTOFF) for atoms in (first + second, first, second))
        assert_same(readout(features, both), readout(features[:6], a) + readout(features[6:], b))


def ion_pairs(distances, seed=0):
    random, frames = np.random.default_rng(seed), []
    for distance in distances:
        atoms = transformed(Atoms("NaCl", [[0, 0, 0], [0, 0, distance]]), rotation(random.integers(1000)))
        atoms.arrays["REF_charges"] = np.array([1.0, -1.0]) * (1 - 0.3 * max(1 - distance / 5, 0) ** 2)
        atoms.info["dipole"] = atoms.arrays["REF_charges"] @ atoms.positions
        frames.append(atoms)
    return frames


@pytest.mark.slow
@pytest.mark.parametrize("target", ["dipole", "charges"])
def test_an_ion_pair_needs_formal_charges_and_training_says_so(target, capsys):
    options = {"train": ion_pairs(np.linspace(2, 9, 40)), "targets": [target], "out": None}
    train(**options, model={"max_degree": [8]})
    assert "If they are ions, set model.formal_charges" in capsys.readouterr().out

    model = train(**options, model={"max_degree": [8], "formal_charges": {"Na": 1, "Cl": -1}}).model
    assert "are ions" not in capsys.readouterr().out
    for atoms in ion_pairs([3.1, 30.0], seed=1):
        expected = atoms.info["dipole"] if target == "dipole" else atoms.arrays["REF_charges"]
        assert_same(model.predict(atoms)[target], expected, tolerance=2e-3)


def test_ions_that_meet_across_the_boundary_of_a_box_keep_their_branch():
    model = ACE(ModelConfig(("Na", "Cl"), 3.0, max_degree=(2,), formal_charges={"Na": 1, "Cl": -1}), ["dipole"])
    heights = [11.0, 12.5, 13.0]
    frames = [Atoms("NaCl", [[0, 0, z], [0, 0, 0]], cell=[15, 15, 15], pbc=True) for z in heights]
    assert_same(model.predict(frames[2])["dipole"], np.array([0, 0, -2.0]))
    assert_same(np.array([atoms.get_dipole_moment()[2] for atoms in predict(model, frames)]), np.array(heights))


def test_separate_neutral_molecules_are_trained_without_a_warning(capsys):
    teacher = deepcopy(model_with("bonds"))
    frames = []
    for seed in range(60):
        first, second = pair(2.0 + seed / 10)
        frames.append(first + second)
        frames[-1].rattle(0.1, seed=seed)
    run = train(train=labelled(frames, teacher, ["dipole"]), model=BASIS, direct={"max_iterations": 25}, out=None)
    assert "are ions" not in capsys.readouterr().out
    assert run.metrics["cross-validation"]["dipole"]["rmse"] < 1e-3 * run.metrics["train"]["dipole"]["spread"]


@pytest.mark.parametrize(("cell", "latent"), [(1, False), (5, True)], ids=["crystals", "molecules in boxes"])
def test_only_data_with_molecules_get_latent_charges(cell, latent):
    frames = [crystal(seed) for seed in range(3)]
    frames[0].set_cell(frames[0].cell * cell)
    frames = labelled(frames, model_with("bonds"), ["dipole"])
    model = train(train=frames, basis={"size": 50}, out=None, quiet=True).model
    assert model.config.latent_charges is latent
    assert len(model.heads["dipole"].contraction.expansions) == 1 + latent


@pytest.mark.parametrize("flow", [BondFlow(CUTOFF), FragmentFlow(CUTOFF)], ids=["bonds", "fragments"])
def test_the_gradients_of_the_arms_are_those_of_autograd(flow):
    first, second = pair(2.5)
    graph = Graph.from_atoms([first + second, slab(), crystal(), Atoms("O")], CUTOFF + 1)
    expected = torch.autograd.functional.jacobian(lambda r: flow.arms(graph._replace(positions=r)), graph.positions)
    assert_same(flow.arm_gradients(graph), expected)
