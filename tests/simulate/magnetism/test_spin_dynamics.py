import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from hamiltonians import CUTOFF, fit, heisenberg, iron, smooth, with_labels
from helpers import assert_same, crystal, dressed, model_of

from torchace import ACECalculator
from torchace.simulate import SpinDynamics, SpinLatticeDynamics

HBAR = 0.6582119569 * units.fs


def springs_and_spins(i, j, bonds, m):
    r = bonds.norm(dim=1)
    return heisenberg(i, j, bonds, m) + (smooth(r) * (1 + 0.003 * (m[i] * m[j]).sum(1) ** 2)).sum()


@pytest.fixture(scope="module")
def model():
    frames = [with_labels(iron(seed, rattle=0.15), springs_and_spins) for seed in range(15)]
    return fit(frames, ["energy", "forces", "magnetic_forces"], max_degree=[11])


def moving(model, seed=0):
    atoms = iron(seed, repeat=(2, 2, 1))
    atoms.arrays["initial_magmoms"][3] = 0
    atoms.calc = ACECalculator(model)
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [SpinDynamics, SpinLatticeDynamics])
def test_undamped_dynamics_conserves_energy_and_lengths_and_can_be_reversed(model, dynamics):
    drifts = []
    for timestep, steps in ((0.2, 20), (0.1, 40)):
        atoms, start = moving(model), moving(model)
        dynamics(atoms, timestep * units.fs).run(steps)
        drifts.append(abs(atoms.get_total_energy() - start.get_total_energy()))
    before, after = start.get_initial_magnetic_moments(), atoms.get_initial_magnetic_moments()
    assert np.abs(after - before).max() > 1
    assert_same(np.linalg.norm(after, axis=1), np.linalg.norm(before, axis=1), tolerance=1e-13)
    assert drifts[1] < 1e-4 and 3 < drifts[0] / drifts[1] < 5  # Second order.

    dynamics(atoms, -0.1 * units.fs).run(40)
    assert_same(atoms.get_initial_magnetic_moments(), before, tolerance=1e-8)
    assert_same(atoms.positions, start.positions)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [SpinDynamics, SpinLatticeDynamics])
def test_a_step_takes_four_evaluations_and_ends_where_a_converged_one_does(model, dynamics, monkeypatch):
    atoms, converged, calls = moving(model), moving(model), []
    calculate = atoms.calc.calculate
    monkeypatch.setattr(atoms.calc, "calculate", lambda *arguments: calls.append(calculate(*arguments)))
    dynamics(atoms, 0.1 * units.fs).run(40)
    dynamics(converged, 0.1 * units.fs, tolerance=1e-12).run(40)
    assert 40 <= len(calls) <= 4 * 40
    assert_same(atoms.get_initial_magnetic_moments(), converged.get_initial_magnetic_moments(), tolerance=1e-8)


@pytest.mark.parametrize("mode", [1, 3])
def test_a_ferromagnetic_chain_has_the_magnon_frequency(mode):
    """ħω = 2 g J |m| (1 - cos ka) cos θ for a cone of angle θ, if E = -J Σ m_i·m_(i+1)."""
    a, sites, theta = 2.5, 8, 0.1

    def chain(moments):
        return Atoms("Fe8", np.outer(np.arange(sites), [a, 0, 0]), cell=[a * sites, 9, 9], pbc=True, magmoms=moments)

    frames = [with_labels(chain(iron(seed).arrays["initial_magmoms"][:sites]), heisenberg) for seed in range(5)]
    wave = np.exp(2j * np.pi * mode * np.arange(sites) / sites)
    atoms = chain(
        2.2 * np.column_stack([np.sin(theta) * wave.real, np.sin(theta) * wave.imag, np.full(sites, np.cos(theta))])
    )
    atoms.calc = ACECalculator(fit(frames, ["energy", "magnetic_forces"], max_degree=[3]))
    SpinDynamics(atoms, 0.02 * units.fs, g_factor=2).run(40)

    J = 0.1 * smooth(torch.tensor(a).clamp(max=CUTOFF)).item()
    omega = 2 * 2 * J * 2.2 * (1 - wave[1].real) * np.cos(theta) / HBAR
    phases = np.angle(atoms.get_initial_magnetic_moments() @ [1, 1j, 0] / wave)
    assert_same(phases, np.full(sites, omega * 0.8 * units.fs), tolerance=1e-4)


class UniformField(Calculator):
    """Free atoms, whose moments feel 0.02 eV/µB along z."""

    implemented_properties = ("energy", "forces", "magnetic_forces")

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        energy, field = -0.02 * atoms.get_initial_magnetic_moments()[:, 2].sum(), np.tile([0, 0, 0.02], (len(atoms), 1))
        self.results = {"energy": energy, "forces": 0 * field, "magnetic_forces": field}


def test_gilbert_damping_follows_its_analytic_solution():
    atoms = Atoms("Fe", magmoms=[[2.0, 0, 0]], calculator=UniformField())
    SpinDynamics(atoms, 0.1 * units.fs, damping=0.5, g_factor=2).run(200)
    angle = 2 * 0.02 / HBAR / 1.25 * 20 * units.fs
    expected = np.array([np.cos(angle), np.sin(angle), np.sinh(0.5 * angle)]) / np.cosh(0.5 * angle)
    assert_same(atoms.get_initial_magnetic_moments()[0], 2 * expected, tolerance=1e-5)


@pytest.mark.slow
def test_the_thermostat_gives_the_langevin_function_and_equipartition():
    atoms = Atoms("Fe4000", magmoms=np.full(4000, 2.0), calculator=UniformField())
    options = {"damping": 1, "friction": 0.1 / units.fs, "temperature_K": 300, "tolerance": 1e-6}
    dynamics, samples = SpinLatticeDynamics(atoms, 0.5 * units.fs, rng=np.random.default_rng(0), **options), []
    dynamics.run(200)
    dynamics.attach(
        lambda: samples.append([atoms.get_initial_magnetic_moments()[:, 2].mean() / 2, atoms.get_temperature()])
    )
    dynamics.run(300)
    x = 2 * 0.02 / (units.kB * 300)
    assert np.mean(samples, axis=0) == pytest.approx([1 / np.tanh(x) - 1 / x, 300], rel=0.03)


def test_trajectories_store_the_moments(model, tmp_path):
    atoms = moving(model)
    with SpinLatticeDynamics(atoms, 0.2 * units.fs, trajectory=str(tmp_path / "spins.traj")) as dynamics:
        dynamics.run(3)
    frames = ase.io.read(tmp_path / "spins.traj", ":")
    assert len(frames) == 4
    assert_same(frames[0].get_initial_magnetic_moments(), moving(model).get_initial_magnetic_moments())
    assert_same(frames[-1].get_initial_magnetic_moments(), atoms.get_initial_magnetic_moments())


def test_mistakes_are_named(model):
    atoms = moving(model)
    with pytest.raises(RuntimeError, match="lower the timestep"):
        SpinDynamics(atoms, 50 * units.fs).run(1)
    assert_same(atoms.get_initial_magnetic_moments(), moving(model).get_initial_magnetic_moments())
    with pytest.raises(ValueError, match="no effect without damping"):
        SpinDynamics(atoms, 1, temperature_K=300)
    with pytest.raises(ValueError, match="no 'initial_magmoms'"):
        SpinDynamics(Atoms("Fe"), 1)

    atoms = dressed(model_of("collinear, charges"), crystal())
    atoms.calc = ACECalculator(model_of("collinear, charges"))
    with pytest.raises(ValueError, match="this one is collinear"):
        SpinDynamics(atoms, 1).run(1)
