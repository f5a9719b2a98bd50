"""Moments, charges and other inputs: their own symmetries, their derivatives, and the size of their basis."""

from collections import Counter
from itertools import combinations_with_replacement

import numpy as np
import pytest
import torch
from helpers import (
    assert_same,
    crystal,
    derivative,
    dressed,
    model_of,
    molecule,
    randomised,
    rotation,
    transform,
    with_inputs_changed,
)

from torchace import ACE, ACECalculator, InputConfig, ModelConfig, Property
from torchace.model.build import basis_sizes

with_inputs = pytest.mark.parametrize("kind", ["spin-orbit", "noncollinear", "collinear, charges", "fields"])


def spins_turned(model, atoms):
    return with_inputs_changed(atoms, model, lambda m, tensor: transform(m, tensor, rotation()))


def test_without_spin_orbit_coupling_spins_rotate_on_their_own():
    model = model_of("noncollinear")
    atoms = dressed(model, crystal())
    after = model.predict(spins_turned(model, atoms))
    for name, value in model.predict(atoms).items():
        assert_same(
            after[name], value @ rotation().T if name in ("magmoms", "magnetic_forces", "torques") else value, name
        )


def test_with_spin_orbit_coupling_they_do_not():
    model = model_of("spin-orbit")
    atoms = dressed(model, crystal())
    assert abs(model.predict(spins_turned(model, atoms))["energy"] - model.predict(atoms)["energy"]) > 1e-3


@with_inputs
def test_derivatives_by_every_input_against_finite_differences(kind):
    model = model_of(kind)
    atoms = dressed(model, molecule())
    for by in model.inputs:
        direction = np.random.default_rng(0).normal(size=model.jacobian(atoms, "energy", by).shape)

        def changed(step, by=by, direction=direction):
            moved = with_inputs_changed(
                atoms, model, lambda x, tensor: x + step * direction if tensor.name == by else x
            )
            moved.info["total_charge"] += step * direction if by == "total_charge" else 0
            return moved

        for name in ("energy", "dipole", "forces"):
            numerical = derivative(lambda step, name=name: model.predict(changed(step), [name])[name])
            assert_same(np.tensordot(model.jacobian(atoms, name, by), direction, direction.ndim), numerical, name, 1e-8)


def test_the_signs_of_the_responses():
    model = model_of("spin-orbit")
    atoms = dressed(model, crystal())
    results = model.predict(atoms)
    assert_same(results["magnetic_forces"], -model.jacobian(atoms, "energy", "magmoms"))
    assert_same(results["torques"], np.cross(atoms.get_initial_magnetic_moments(), results["magnetic_forces"]))
    assert results["magnetic_forces"][-1].any()  # The field on an atom whose own moment is zero.

    model = model_of("collinear, charges")
    atoms = dressed(model, crystal())
    assert_same(model.predict(atoms)["magnetic_forces"], -model.jacobian(atoms, "energy", "magmoms"))
    assert_same(model.predict(atoms)["electronegativities"], model.jacobian(atoms, "energy", "charges"))
    assert "torques" not in model.properties


def test_a_charged_supercell_is_the_sum_of_its_cells():
    model = model_of("fields")
    cell = dressed(model, crystal())
    neutral, supercell = model.predict(cell)["energy"], cell * (1, 3, 1)
    cell.info["total_charge"], supercell.info["total_charge"] = 1, 3
    assert_same(model.predict(supercell)["energy"], 3 * model.predict(cell)["energy"])
    assert abs(model.predict(cell)["energy"] - neutral) > 1e-3


def count_by_characters(magnetism, limits, powers, target):
    """Start from the components of δ R_n Y_lm × monomials in m, whose weights give the character of each product."""
    moment = {"spin_orbit": [(-1, 0), (0, 0), (1, 0)], "noncollinear": [(0, -1), (0, 0), (0, 1)], "collinear": [(0, 0)]}
    states = [
        (k, *map(sum, zip((0, 0), *c, strict=True)))
        for k in range(max(powers) + 1)
        for c in combinations_with_replacement(moment[magnetism], k)
    ]
    top = max(limits)
    components = [
        (n + l + k, k, l, m + M, S)
        for n in range(1, top + 1)
        for l in range(top)
        for m in range(-l, l + 1)
        for k, M, S in states
        if n + l + k <= top
    ]
    weights = Counter()
    for order, (limit, power) in enumerate(zip((limits[0], *limits), powers, strict=True)):
        for product in combinations_with_replacement(components, order):
            degree, k, l, M, S = np.sum([(0, 0, 0, 0, 0), *product], axis=0).tolist()
            for own, own_M, own_S in states:
                if (
                    degree + own <= limit
                    and k + own <= power
                    and ((-1) ** l, (-1) ** (k + own)) == (target.p, target.t)
                ):
                    weights[M + own_M, S + own_S] += 1
    L, S = target.l, target.s
    return weights[L, S] - weights[L + 1, S] - weights[L, S + 1] + weights[L + 1, S + 1]


@pytest.mark.slow
@pytest.mark.parametrize("magnetism", ["spin_orbit", "noncollinear", "collinear"])
def test_size_against_characters_and_full_rank(magnetism):
    limits, powers = (6, 5), (4, 4, 3)
    config = ModelConfig(
        ("Fe",), 3.5, r0=2.0, max_degree=limits, magnetism=magnetism, inputs={"magmoms": InputConfig(max_power=powers)}
    )
    model = ACE(config, ["energy", "magmoms", Property("t", "ij", per_atom=True)])
    frames = [dressed(model, crystal(seed), seed, size=1) for seed in range(200)]
    for atoms in frames:
        atoms.numbers[:] = 26
        atoms.rattle(0.3, seed=round(1e6 * atoms.cell[0, 0]))
    A = model.atomic_base(model.graph(frames))

    for head in model.heads.values():
        counted = basis_sizes(config, head.readout.target)
        for expansion, (irrep, size) in zip(head.contraction.expansions, counted, strict=True):
            assert expansion.functions == size == count_by_characters(magnetism, limits, powers, irrep)
            B = expansion.basis(A).transpose(1, 2).flatten(0, 1)
            assert torch.linalg.matrix_rank(B / B.norm(dim=0), rtol=1e-10) == size


def test_an_element_without_moments_costs_nothing():
    def model(**options):
        return ACE(ModelConfig(("O", "Ni"), 4.0, max_degree=(5, 5), **options), ["energy"])

    magnetic = model(inputs={"magmoms": InputConfig(elements=("Ni",))})
    assert not any(factor.state.inputs for factor in magnetic.atomic_base.factors if factor.element == 0)
    oxygen, nickel = magnetic.heads["energy"].contraction.expansions[0].active.sum(1).tolist()
    assert oxygen < nickel
    assert basis_sizes(magnetic.config, magnetic.properties["energy"])[0][1] == oxygen + nickel


def test_degree_limits_of_its_own_cut_only_the_magnetic_functions():
    config = ModelConfig(("Fe",), 4.0, max_degree=(8, 8, 8), inputs={"magmoms": InputConfig(max_degree=(6, 5))})
    products = ACE(config, ["energy"]).heads["energy"].contraction.expansions[0].products()
    highest = Counter()
    for product in products:
        key = sum(not f.own for f in product), any(f.state.inputs for f in product)
        highest[key] = max(highest[key], sum(f.n + f.l + len(f.state.inputs) for f in product))
    assert highest == {
        (0, False): 0,
        (0, True): 4,
        (1, False): 8,
        (1, True): 6,
        (2, False): 8,
        (2, True): 5,
        (3, False): 8,
    }


def test_without_a_time_odd_input_a_model_predicts_the_size_of_the_moments():
    model = randomised(ACE(ModelConfig(("H", "O"), 3.5, max_degree=(3, 3)), ["magmoms"]))
    assert model.predict(molecule())["magmoms"].shape == (6,)
    assert model.properties["magmoms"].reduced == "norm"


def test_signed_moments_lie_along_z():
    model, atoms = model_of("spin-orbit"), molecule()
    signed = np.arange(6.0) - 2
    atoms.arrays["initial_magmoms"] = signed
    energy = model.predict(atoms)["energy"]
    atoms.arrays["initial_magmoms"] = np.outer(signed, [0, 0, 1])
    assert_same(model.predict(atoms)["energy"], energy)


@with_inputs
def test_the_calculator_notices_a_change_of_any_input(kind):
    model = model_of(kind)
    calculator, atoms = ACECalculator(model), dressed(model, molecule())
    for place, key in [(where, name) for where in (atoms.arrays, atoms.info) for name in where if name != "numbers"]:
        calculator.get_forces(atoms)
        place[key] *= 2 if key == "total_charge" else 1.1
        assert_same(calculator.get_forces(atoms), model.predict(atoms)["forces"], key)


@pytest.mark.parametrize(
    ("kind", "arrays", "message"),
    [
        ("noncollinear", {}, "no 'initial_magmoms'; set them with atoms.set_initial_magnetic_moments"),
        ("noncollinear", {"initial_magmoms": np.full(6, np.nan)}, "not finite"),
        ("noncollinear", {"initial_magmoms": np.ones((6, 2))}, "expected 3 numbers for each of 6 atoms"),
        ("collinear, charges", {"initial_magmoms": np.ones(6)}, "no 'initial_charges'"),
        ("collinear, charges", {"initial_magmoms": np.ones((6, 3))}, "the model is collinear"),
        ("fields", {}, "no 'field'"),
    ],
)
def test_missing_or_bad_inputs_are_named(kind, arrays, message):
    atoms = molecule()
    atoms.arrays.update(arrays)
    with pytest.raises(ValueError, match=message):
        ACECalculator(model_of(kind)).get_potential_energy(atoms)


@pytest.mark.parametrize(
    ("options", "target", "message"),
    [
        ({}, "torques", "set model.magnetism"),
        ({}, "electronegativities", "set model.inputs"),
        ({}, Property("toroidal", "i", time_odd=True), "would be zero"),
        ({"inputs": {"field": InputConfig("i", offsets={"H": 1.0})}}, "energy", "would break the symmetry"),
        ({"inputs": {"charges": InputConfig(elements=("Fe",))}}, "energy", "expected some of"),
    ],
)
def test_impossible_models_are_refused(options, target, message):
    with pytest.raises(ValueError, match=message):
        ACE(ModelConfig(("H",), 3.0, max_degree=(4,), **options), [target])
