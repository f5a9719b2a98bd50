"""The laws that every kind of model obeys, on every back end."""

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from helpers import (
    KINDS,
    assert_same,
    crystal,
    derivative,
    dressed,
    model_of,
    molecule,
    names_for,
    rotation,
    slab,
    transform,
    transformed,
    with_inputs_changed,
)

structures = pytest.mark.parametrize("make", [molecule, crystal, slab], indirect=True)
periodic = pytest.mark.parametrize("make", [crystal, slab], indirect=True)


@pytest.fixture
def make(request, model):
    return lambda: dressed(model, request.param())


@pytest.fixture(params=[(kind, backend) for kind in KINDS for backend in ("numba", "torch")], ids="-".join)
def model(request):
    return model_of(*request.param)


def predict(model, atoms):
    """A bare structure gets inputs of zero, which have every symmetry."""
    if not set(atoms.arrays) - {"numbers", "positions"}:
        atoms = dressed(model, atoms, size=0)
    return model.predict(atoms, names_for(model, atoms))


@structures
@pytest.mark.parametrize("Q", [rotation(), -np.eye(3), -rotation(1)], ids=["rotation", "inversion", "both"])
def test_orthogonal_transformation(model, make, Q):
    after = predict(model, transformed(make(), Q, model))
    for name, value in predict(model, make()).items():
        assert_same(after[name], transform(value, model.properties[name], Q), name)


def test_the_symmetry_check_can_fail():
    model = model_of("tensors")
    before, after = (model.predict(atoms)["rotation"] for atoms in (molecule(), transformed(molecule(), -np.eye(3))))
    with pytest.raises(AssertionError):
        assert_same(after, transform(before, model.properties["dipole"], -np.eye(3)))


@structures
def test_translation_shifts_only_the_dipole_of_a_charged_molecule(model, make):
    atoms, moved, t = make(), make(), np.array([3.0, -7.0, 1.5])
    moved.translate(t)
    after = predict(model, moved)
    for name, value in predict(model, atoms).items():
        assert_same(after[name], value + atoms.info.get("total_charge", 0) * t if name == "dipole" else value, name)


@structures
def test_permutation(model, make):
    atoms = make()
    order = np.roll(np.arange(len(atoms)), 2)[::-1]
    after = predict(model, atoms[order])
    for name, value in predict(model, atoms).items():
        assert_same(after[name], value[order] if model.properties[name].per_atom else value, name)


@periodic
def test_supercell(model, make):
    after = predict(model, make() * (2, 1, 3))
    for name, value in predict(model, make()).items():
        target = model.properties[name]
        assert_same(
            after[name],
            np.concatenate(6 * [value]) if target.per_atom else value * (1 if target.intensive else 6),
            name,
        )


@periodic
def test_moving_an_atom_by_cell_vectors(model, make):
    moved = make()
    moved.positions[1] += 20 * moved.cell[0] - 3 * moved.cell[2]
    after = predict(model, moved)
    for name, value in predict(model, make()).items():
        assert_same(after[name], value, name)


def test_a_slab_is_a_molecule_along_its_open_axis(model):
    """With cell vectors too long for any bond, a slab differs from a molecule only in the plane's latent dipole."""
    atoms, wide = dressed(model, molecule()), dressed(model, molecule())
    wide.set_cell([[30, 0, 0], [9, 30, 0], [0, 0, 0]])
    wide.pbc = (True, True, False)
    boxed = wide.copy()
    boxed.cell[2, 2], boxed.pbc = 30, True
    expected = [*model.predict(boxed)["dipole"][:2], model.predict(atoms)["dipole"][2]]
    is_polarised = model.config.electrostatics == "equilibrated"  # by its images, which have a charge
    assert_same(model.predict(wide)["dipole"], expected, tolerance=1e-2 if is_polarised else 1e-10)
    assert not np.allclose(expected, model.predict(atoms)["dipole"])


def test_batch_equals_single(model):
    frames = [molecule(), crystal(), Atoms("O"), slab(1), molecule(2, charge=-1)]
    frames = [dressed(model, atoms, seed) for seed, atoms in enumerate(frames)]
    singles = [model(model.graph(atoms)) for atoms in frames]
    for name, value in model(model.graph(frames)).items():
        assert_same(value, torch.cat([single[name] for single in singles]), name)


def test_the_order_of_edges_does_not_matter(model):
    graph = model.graph([dressed(model, molecule()), dressed(model, crystal())])
    order = torch.randperm(len(graph.shifts), generator=torch.Generator().manual_seed(0))
    shuffled = model(graph._replace(edge_index=graph.edge_index[:, order], shifts=graph.shifts[order]))
    for name, value in model(graph).items():
        assert_same(shuffled[name], value, name)


@structures
def test_time_reversal(model, make):
    after = predict(model, with_inputs_changed(make(), model, lambda x, tensor: -x if tensor.time_odd else x))
    for name, value in predict(model, make()).items():
        assert_same(after[name], -value if model.properties[name].time_odd else value, name)


def test_index_symmetries_and_sum_rules(model):
    results = predict(model, dressed(model, molecule(charge=2)))
    for name, value in results.items():
        target = model.properties[name]
        for order, sign in target.symmetries.items():
            leading = value.ndim - target.rank
            assert_same(sign * value.transpose(*range(leading), *(leading + axis for axis in order)), value, name)
        if target.charge_rule == "sum":
            assert_same(value.sum(0), 2 * np.eye(3) if target.rank else 2.0, name)
    assert_same(results["energies"].sum(), results["energy"])


@structures
def test_forces_are_minus_the_gradient(model, make):
    direction = np.random.default_rng(0).normal(size=(len(make()), 3))

    def energy(step):
        atoms = make()
        atoms.positions += step * direction
        return model.predict(atoms, ["energy"])["energy"]

    assert_same(-np.vdot(predict(model, make())["forces"], direction), derivative(energy, 1e-4), tolerance=1e-8)


@periodic
def test_stress_is_the_derivative_by_strain(model, make):
    strain = np.random.default_rng(0).normal(size=(3, 3))
    strain = strain + strain.T  # A rotation alone would change the energy of a lattice in a field.

    def energy(step):
        return model.predict(transformed(make(), np.eye(3) + step * strain), ["energy"])["energy"]

    virial = predict(model, make())["stress"] * make().get_volume()
    assert_same(np.vdot(virial, strain), derivative(energy, 1e-5), tolerance=1e-8)


def test_second_derivatives(model):
    """Forces can be differentiated by the positions, and by the weights as a force loss needs."""
    generator, graph = torch.Generator().manual_seed(0), model.graph(dressed(model, crystal()))
    name, weight = next(item for item in model.named_parameters() if not model.layers or "pool" in item[0])
    probe, dr, dw = (
        torch.randn(x.shape, generator=generator).double() for x in (graph.positions, graph.positions, weight)
    )

    def projected_forces(positions, weight):
        arguments = graph._replace(positions=positions), ["forces"]
        return (torch.func.functional_call(model, {name: weight}, arguments)["forces"] * probe).sum()

    positions = graph.positions.clone().requires_grad_()
    by_r, by_w = torch.autograd.grad(projected_forces(positions, weight), [positions, weight])
    dw = dw.copysign(by_w)  # Or the terms may cancel by chance, and leave little but the difference's rounding error.
    assert_same(
        (by_r * dr).sum(), derivative(lambda s: projected_forces(positions + s * dr, weight), 1e-4), tolerance=1e-7
    )
    assert_same(
        (by_w * dw).sum(), derivative(lambda s: projected_forces(positions, weight + s * dw), 3e-4), tolerance=1e-8
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("differentiable", [False, True], ids=["fused", "operations"])
def test_kernels_equal_the_twin(kind, differentiable):
    frames = molecule(), crystal() * (3, 2, 1), Atoms("O"), slab()
    graph = model_of(kind).graph([dressed(model_of(kind), atoms) for atoms in frames])
    with torch.set_grad_enabled(differentiable):
        kernels = model_of(kind, "numba")(graph)
    for name, value in model_of(kind, "torch")(graph).items():
        assert_same(kernels[name], value, name)


def test_a_lone_atom_has_its_constants_and_nothing_else(model):
    results = predict(model, Atoms("O", [[1, 2, 3]]))
    reference = model.heads["energy"].contraction.expansions[0].weight[model.elements.index("O"), 0]
    assert model.layers or results["energy"] == pytest.approx(reference.item(), abs=1e-12)
    for name, value in results.items():
        np.testing.assert_allclose(value, transform(value, model.properties[name], -rotation()), atol=1e-12)


def test_atoms_without_neighbours_add_up(model):
    apart = predict(model, Atoms("OH", [[0, 0, 0], [0, 0, 9]]))
    assert_same(apart["energies"], [predict(model, Atoms(symbol))["energy"] for symbol in "OH"])
    assert not apart["forces"].any()


def test_energy_and_forces_are_smooth_at_the_cutoff(model):
    for cutoff in {model.cutoff, model.config.layer_cutoff or model.cutoff}:
        inside, outside = (predict(model, Atoms("OH", [[0, 0, 0], [0, 0, cutoff + d]])) for d in (-1e-6, 1e-6))
        assert abs(inside["energy"] - outside["energy"] - 2e-6 * outside["forces"][1, 2]) < 1e-10
        assert 0 < np.abs(inside["forces"] - outside["forces"]).max() < 1e-4


@pytest.mark.parametrize("axis", range(3), ids=list("xyz"))
def test_a_linear_molecule_on_an_axis(model, axis):
    atoms = Atoms("HOH", np.outer([-1.0, 0.0, 1.2], np.eye(3)[axis]))
    on_axis, tilted = predict(model, atoms), predict(model, transformed(atoms, rotation()))
    assert np.abs(on_axis["forces"][:, axis]).min() > 1e-6
    for name, value in on_axis.items():
        np.testing.assert_allclose(transform(value, model.properties[name], rotation()), tilted[name], atol=1e-10)


def test_a_perfect_lattice(model):
    results = predict(model, bulk("OH", "rocksalt", a=3.1))
    assert np.abs(results["forces"]).max() < 1e-10 * abs(results["energy"])
    assert np.abs(results["dipole"]).max() < 1e-10
    assert_same(results["stress"], results["stress"][0, 0] * np.eye(3))


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        (Atoms("OFe", [[0, 0, 0], [0, 0, 2]]), "unknown element Fe: the model only knows"),
        (Atoms("OHH", [[0, 0, 0], [0, 0, 1], [0, 0, 1]]), "atoms 1 and 2 overlap"),
        (Atoms("OH", [[0, 0, 0], [0, 0, 3]], cell=[3, 3, 3], pbc=True), "atoms 0 and 1 overlap"),
        (Atoms("OH", [[0, 0, 0], [0, np.nan, 1]]), "position of atom 1 is not finite"),
        (Atoms("O", pbc=True), "give it a cell"),
        (Atoms("O", info={"total_charge": "many"}), "total_charge is 'many'"),
        (Atoms(), "no atoms"),
    ],
)
def test_bad_structures_are_named(atoms, message):
    with pytest.raises(ValueError, match=message):
        model_of("tensors").predict(atoms)
