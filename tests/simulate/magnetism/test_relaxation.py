"""Charge equilibration, and relaxing moments and charges."""

import numpy as np
import pytest
import torch
from ase import Atoms
from hamiltonians import CUTOFF, fit, heisenberg, iron, relative_error, smooth, with_labels
from helpers import assert_same, derivative, molecule, small_model

from torchace.simulate import NoMinimumError, RelaxedCalculator, relax_charges, relax_moments

CHI, HARDNESS = {1: 4.5, 8: 8.7}, {1: 13.9, 8: 13.4}


def charged(seed, sign=1):
    """E = Σ χ q + ½ Σ J q² + ½ Σ q_i q_j v(r_ij), with a screened v."""
    atoms = molecule(seed, charge=seed % 3 - 1)
    atoms.set_initial_charges(np.random.default_rng(seed).normal(np.where(atoms.numbers == 8, -0.4, 0.2), 0.3))
    chi, J = (torch.tensor([table[z] for z in atoms.numbers], dtype=torch.float64) for table in (CHI, HARDNESS))

    def energy(i, j, bonds, q):
        return chi @ q + sign * J @ q**2 / 2 + (q[i] * q[j] * smooth(bonds.norm(dim=1))).sum() / 2

    return with_labels(atoms, energy, "initial_charges")


@pytest.fixture(scope="module")
def equilibration():
    return fit([charged(seed) for seed in range(100)], ["energy", "forces", "electronegativities"], max_degree=[14])


@pytest.mark.slow
def test_a_screened_charge_equilibration_hamiltonian_is_recovered_with_its_charges(equilibration):
    frames = [charged(seed) for seed in range(100, 106)]
    assert (
        max(relative_error(equilibration, frames, name) for name in ("energy", "forces", "electronegativities")) < 1e-4
    )
    for atoms in frames:
        matrix = np.ones((7, 7))
        matrix[:6, :6] = smooth(torch.from_numpy(atoms.get_all_distances()).clamp(max=CUTOFF))
        np.fill_diagonal(matrix, [*(HARDNESS[z] for z in atoms.numbers), 0])
        expected = np.linalg.solve(matrix, [*(-CHI[z] for z in atoms.numbers), atoms.info["total_charge"]])[:6]
        del atoms.arrays["initial_charges"]
        assert_same(relax_charges(atoms, equilibration), expected, tolerance=1e-4)
        assert atoms.get_initial_charges().sum() == pytest.approx(atoms.info["total_charge"], abs=1e-12)
        assert np.ptp(equilibration.predict(atoms)["electronegativities"]) < 2e-6


def landau_heisenberg(i, j, bonds, m):
    squares = m.square().sum(1)
    return heisenberg(i, j, bonds, m) + (0.02 * squares**2 - 0.1 * squares).sum()


@pytest.fixture(scope="module")
def magnet():
    frames = [with_labels(iron(seed, rattle=0.1, length=0.5 + seed / 10), landau_heisenberg) for seed in range(25)]
    return fit(
        frames, ["energy", "forces", "magnetic_forces"], max_degree=[10], inputs={"magmoms": {"max_power": [4, 2]}}
    )


@pytest.mark.parametrize("size", [2.0, 0.0], ids=["from random directions", "from the maximum at zero"])
def test_moments_relax_to_the_ferromagnet(magnet, size):
    atoms = iron(1, repeat=(2, 1, 1), rattle=0, length=size)
    exchange = 0.05 * (torch.tensor([8, 6]) * smooth(2.87 * torch.tensor([3**0.5 / 2, 1]))).sum().item()
    moments = relax_moments(atoms, magnet)
    assert_same(moments @ moments.T, np.full((4, 4), (0.1 + exchange) / 0.04), tolerance=1e-4)


def test_turning_leaves_a_saddle_and_keeps_the_lengths(magnet):
    atoms = iron(0, repeat=1, rattle=0)
    atoms.arrays["initial_magmoms"] = np.array([1.0, -2.0])
    moments = relax_moments(atoms, magnet, fixed_lengths=True)
    assert_same(moments @ moments.T, [[1, 2], [2, 4]], tolerance=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("what", ["charges", "magmoms"])
def test_forces_are_the_gradient_of_the_relaxed_energy(what, equilibration, magnet):
    model, atoms = (equilibration, charged(7)) if what == "charges" else (magnet, iron(7, repeat=(2, 1, 1), rattle=0.1))
    calculator, start = RelaxedCalculator(model, tolerance=1e-9), atoms.arrays[f"initial_{what}"].copy()
    direction = np.random.default_rng(0).normal(size=(len(atoms), 3))

    def energy(step):
        moved = atoms.copy()
        moved.positions += step * direction
        return calculator.get_potential_energy(moved)

    assert_same(-np.vdot(calculator.get_forces(atoms), direction), derivative(energy), tolerance=1e-6)
    assert not np.allclose(calculator.get_forces(atoms), model.predict(atoms)["forces"], atol=1e-3)
    assert not np.allclose(calculator.get_property(what, atoms), start, atol=1e-2)
    assert np.array_equal(atoms.arrays[f"initial_{what}"], start)


def test_an_unbounded_energy_is_an_error_that_changes_nothing():
    model = fit([charged(seed, sign=-1) for seed in range(20)], ["energy", "electronegativities"], max_degree=[5])
    atoms = charged(99)
    with pytest.raises(NoMinimumError, match=r"no minimum in the charges.*keeps falling"):
        relax_charges(atoms, model)
    assert np.array_equal(atoms.get_initial_charges(), charged(99).get_initial_charges())


def test_too_few_steps_are_an_error(magnet):
    with pytest.raises(NoMinimumError, match=r"gradient is still .* after 2 steps"):
        relax_moments(iron(0), magnet, max_steps=2)


def test_only_an_input_can_be_relaxed():
    with pytest.raises(ValueError, match="from the geometry alone"):
        relax_moments(Atoms("H", magmoms=[1]), small_model())
