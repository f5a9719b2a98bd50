"""The one rule for the change of a dipole between frames, in spectra, predictions and fields."""

import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.md.verlet import VelocityVerlet
from helpers import assert_same, command, crystal, derivative, dressed, model_of, molecule, small_model, transformed
from routes import given

import torchace
from torchace import ACE, ACECalculator, ModelConfig
from torchace.simulate import density_of_states, trajectory_spectrum
from torchace_training import predict

TIMESTEP = 2 * units.fs
FIELD = np.array([0.3, -0.2, 0.5])


def salt(charge):
    """Point charges of ±charge, as formal ones if that is whole, and else as those of electrostatics."""
    charges = {"Na": charge, "Cl": -charge}
    options = {"formal_charges": charges} if charge == 1 else {"electrostatics": "fixed", "fixed_charges": charges}
    return ACE(ModelConfig(("Na", "Cl"), 3.5, max_degree=(1,), **options), ["energy", "dipole"])


class BerryPhase(Calculator):
    """Another code, whose dipole of whole charges lies on any branch."""

    implemented_properties = ("dipole",)

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        charges = np.where(atoms.symbols == "Na", 1, -1)
        self.results = {"dipole": charges @ atoms.get_positions(wrap=True) + 3 * atoms.cell[1]}


def calculator_of(charge):
    return BerryPhase() if charge == "another code" else ACECalculator(salt(charge))


def infrared(frames, calculator):
    spectrum = trajectory_spectrum(frames, calculator, TIMESTEP, 300)
    return np.trapezoid(spectrum.infrared, spectrum.wavenumbers)


def pair(distance, **cell):
    """Ions whose distance swings about the given one. In a box, they meet across its boundary."""
    xs = distance + 0.1 * np.sin(0.5 * np.arange(40) + 0.1)
    frames = [Atoms("NaCl", [[1, 5, 5], [1 - x, 5, 5]], **cell) for x in xs]
    for atoms in frames:
        atoms.wrap()
    return frames


@pytest.mark.slow
@pytest.mark.parametrize("charge", [1, 0.8, 0.3])
def test_ions_that_meet_across_the_boundary_absorb_as_free_ones(charge):
    calculator = calculator_of(charge)
    assert infrared(pair(3.5, cell=[11] * 3, pbc=True), calculator) == pytest.approx(infrared(pair(3.5), calculator))


@pytest.mark.parametrize("charge", [1, 0.8, "another code"])
@pytest.mark.parametrize("pbc", [True, (True, True, False)], ids=["crystal", "slab"])
def test_ions_that_the_cell_carries_along_absorb_nothing(charge, pbc):
    rest, frames, moving = bulk("NaCl", "rocksalt", a=5.6, cubic=True), [], []
    rest.pbc = pbc
    rest.positions += 0.1
    rest.positions[1] += 4 * rest.cell[0]
    for phase in 0.5 * np.arange(20):
        strain = 0.01 * np.sin(phase) * np.array([[1, 0, 0], [0.5, -1, 0], [0, 0, 0.3 * rest.pbc[2]]])
        frames.append(transformed(rest, np.eye(3) + strain))
        moving.append(rest.copy())
        moving[-1].positions[0, 0] += 0.01 * np.sin(phase)
    assert abs(infrared(frames, calculator_of(charge))) < 1e-12 * infrared(moving, calculator_of(charge))


@pytest.mark.parametrize("kind", ["formal charges", "fixed charges", "learned charges, spins"])
def test_molecules_in_a_box_absorb_as_free_ones_however_the_box_changes(kind):
    """Their electrostatics has no say in the dipole, and charge that passes between the two takes the short way."""
    model, free, boxed = given(kind), [], []
    water = Atoms("OH2", [[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]])
    start = dressed(model, water + Atoms(water.numbers, water.positions[:, ::-1] + 3.2))
    pattern = np.random.default_rng(0).normal(size=(6, 3))
    for step in range(20):
        free.append(start.copy())
        free[-1].positions += 0.03 * np.sin(0.5 * step) * pattern
        length = 20 + (kind != "learned charges, spins") * 0.1 * np.sin(step)  # Learned charges make ions of the two.
        boxed.append(Atoms(free[-1], cell=[length] * 3, pbc=True))
        boxed[-1].positions[3:] += 2 * boxed[-1].cell[0]
    assert infrared(boxed, ACECalculator(model)) == pytest.approx(infrared(free, ACECalculator(model)), rel=1e-8)


def swinging(atoms, count=40, seed=0, amplitude=0.02):
    random = np.random.default_rng(seed)
    pattern, phases = random.normal(size=(len(atoms), 3)), random.uniform(0, 6, (len(atoms), 3))
    return [
        Atoms(atoms, positions=atoms.positions + amplitude * pattern * np.sin(0.4 * step + phases))
        for step in range(count)
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_trained_born_charges_come_before_a_dipole_that_is_a_by_product(order):
    born, frames = small_model(["born_effective_charges"], (3, 3)), swinging(crystal(), 16)
    both = ACECalculator([given("fixed charges"), born][::order])
    assert infrared(frames, both) == pytest.approx(infrared(frames, ACECalculator(born)))


def test_a_barostat_adds_no_vibrations_whatever_point_it_scales_about():
    still = swinging(bulk("NaCl", "rocksalt", a=5.6, cubic=True), 60)
    for atoms in still:
        atoms.positions -= atoms.get_center_of_mass()
    breathing = [transformed(atoms, np.eye(3) * (1 + 0.01 * np.sin(0.1 * k))) for k, atoms in enumerate(still)]
    for atoms in breathing:
        atoms.positions -= 20 * (atoms.cell[0] - still[0].cell[0])
    expected, found = (density_of_states(frames, TIMESTEP)[1]["Na"] for frames in (still, breathing))
    assert_same(found, expected, tolerance=0.03)


def test_a_flip_of_a_long_box_is_told_from_a_shear():
    rod, calculator = bulk("NaCl", "rocksalt", a=5.6, cubic=True) * (1, 1, 12), calculator_of(1)
    frames = swinging(rod, 16)
    flipped = [atoms.copy() for atoms in frames]
    for atoms in flipped[8:]:
        atoms.cell[2] += atoms.cell[0]
    assert infrared(flipped, calculator) == pytest.approx(infrared(frames, calculator))
    sheared = [transformed(rod, np.eye(3) + 0.05 * (k % 2) * np.eye(3, k=2)) for k in range(16)]
    assert abs(infrared(sheared, calculator)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("how", ["turned", "swapped"])
def test_a_jump_is_left_out_with_a_warning(how):
    first, calculator = swinging(molecule(charge=0), 63), ACECalculator(small_model(["dipole"], (3, 3)))
    second = [transformed(atoms, -np.eye(3)) if how == "turned" else atoms[[0, 2, 1, 3, 4, 5]] for atoms in first]
    with pytest.warns(UserWarning, match="jump at frame 63, as if runs were joined"):
        assert infrared(first + second, calculator) == pytest.approx(infrared(first, calculator), rel=0.02)
    with pytest.warns(UserWarning, match="jump at frame 63"):
        found = density_of_states(first + second, TIMESTEP, 800)[1]["H"]
    assert_same(found, density_of_states(first, TIMESTEP, 800)[1]["H"], tolerance=0.1)


def test_two_runs_of_one_crystal_are_told_apart():
    def run(seed):
        atoms = bulk("Cu", cubic=True) * 2
        atoms.rattle(0.08, seed=seed)
        return swinging(atoms, seed=seed)

    with pytest.warns(UserWarning, match="jump at frame 40,"):
        density_of_states(run(1) + run(2), TIMESTEP)


def test_atoms_in_another_order_in_every_frame_are_refused():
    random = np.random.default_rng(0)
    frames = [atoms[random.permutation(4)] for atoms in swinging(bulk("Cu", cubic=True))]
    with pytest.raises(ValueError, match="with the atoms in one order"):
        density_of_states(frames, TIMESTEP)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["random velocities", "heated from rest", "rounded positions"])
def test_unbroken_runs_have_no_jumps(case):
    moves = np.random.default_rng(0).normal(size=(1500, 2, 3)) * [[0.05], [0.001]]
    if case == "heated from rest":
        moves *= np.linspace(0, 1, 1500).clip(0.3)[:, None, None] - 0.3
    positions = (moves.cumsum(0) + np.diag([0, 0, 1.6])[1:]).round(2 if case == "rounded positions" else 12)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert density_of_states([Atoms("HI", x) for x in positions], TIMESTEP)[1].keys() == {"H", "I"}


@pytest.mark.slow
@pytest.mark.parametrize("charge", [1, 0.8])
def test_predictions_follow_ions_across_the_boundary(charge):
    found = [x.get_dipole_moment() for x in predict(salt(charge), pair(3.5, cell=[11] * 3, pbc=True))]
    expected = [charge * (atoms.positions[0] - atoms.positions[1]) for atoms in pair(3.5)]
    assert_same(np.diff(found, axis=0), np.diff(expected, axis=0))


def test_unrelated_structures_keep_their_own_dipoles():
    model, frames = salt(0.8), [Atoms("NaCl", [[0.5, 5, 5], [x, 5, 5]], cell=[20] * 3, pbc=True) for x in (5, 16)]
    assert_same(predict(model, frames)[1].get_dipole_moment(), [-0.8 * 15.5, 0, 0])


@pytest.mark.parametrize("charge", [1, 0.8])
def test_a_field_puts_no_stress_on_point_charges(charge):
    atoms = bulk("NaCl", "rocksalt", a=5.6, cubic=True)
    atoms.rattle(0.1)
    atoms.positions[0] += 3 * atoms.cell[2]
    plain, biased = ACECalculator(salt(charge)), ACECalculator(salt(charge), electric_field=FIELD)
    assert_same(biased.get_forces(atoms) - plain.get_forces(atoms), charge * np.outer([1, -1] * 4, FIELD))
    assert np.abs(biased.get_stress(atoms) - plain.get_stress(atoms)).max() < 1e-12


def test_the_stress_in_a_field_is_the_proper_piezoelectric_one():
    """That is the slope of the energy at a constant voltage along each cell vector."""
    model, atoms, strain = given("formal charges"), crystal(), np.array([[1, 0.2, 0], [0.2, -0.4, 0.5], [0, 0.5, 0.3]])

    def energy(size):
        deformation = np.eye(3) + size * strain
        calculator = ACECalculator(model, electric_field=np.linalg.solve(deformation, FIELD))
        return calculator.get_potential_energy(transformed(atoms, deformation))

    atoms.calc = ACECalculator(model, electric_field=FIELD)
    work = np.vdot(atoms.get_stress(voigt=False), strain) * atoms.get_volume()
    assert_same(work, derivative(energy, 1e-5), tolerance=1e-7)


def test_the_energy_of_dynamics_in_a_field_does_not_jump_when_ions_meet():
    atoms = Atoms("NaCl", [[1, 5, 5], [8.4, 5, 5]], cell=[11] * 3, pbc=True, velocities=[[-0.3, 0, 0], [0, 0, 0]])
    atoms.calc = ACECalculator(salt(0.8), electric_field=FIELD)
    dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
    atoms.calc.follow(dynamics)
    energies = [atoms.get_total_energy() for _ in dynamics.irun(15)]
    assert atoms.calc.dipole_offset == pytest.approx([-0.8 * 11, 0, 0], abs=1e-9)
    assert np.ptp(energies) < 1e-4


@pytest.mark.slow
def test_md_in_a_field_resumes_on_its_branch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchace.save(salt(0.8), "model.pt")
    Atoms("NaCl", [[1, 5, 5], [8.499, 5, 5]], cell=[11] * 3, pbc=True).write("start.xyz")
    run = "md model.pt start.xyz --temperature 0 --ensemble nve --timestep 1 --field -0.1 0 0"
    for ending in ("--time 0.02 --out a.traj", "--time 0.012 --out b.traj", "--time 0.02 --out b.traj"):
        assert not command(f"{run} {ending}")
    whole, resumed = (ase.io.read(name, ":") for name in ("a.traj", "b.traj"))
    assert abs(whole[len(whole) // 2].info["dipole_offset"][0]) == pytest.approx(0.8 * 11)
    assert np.ptp([atoms.get_total_energy() for atoms in whole]) < 1e-5
    assert_same(resumed[-1].get_potential_energy(), whole[-1].get_potential_energy())


def test_born_charges_that_depend_on_the_images_of_molecules_come_with_a_warning():
    model = model_of("learned charges, spins")
    atoms = dressed(model, Atoms("OHOH", [[0, 0, 0], [1, 0, 0], [5, 0, 0], [5, 1.1, 0]], cell=[20] * 3, pbc=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*periodic images")
        ACECalculator(model).get_property("born_effective_charges", atoms)
    atoms.positions[2:] += atoms.cell[1]
    with pytest.warns(UserWarning, match="Born charges depend on their periodic images"):
        ACECalculator(model).get_property("born_effective_charges", atoms)


def test_an_equilibration_is_left_out_of_an_average(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torchace.save(salt(1), "model.pt")
    settled, early = (swinging(bulk("NaCl", "rocksalt", a=5.6), 20, seed) for seed in (0, 1))
    ase.io.write("run.traj", settled)
    ase.io.write("early.traj", [Atoms(atoms, info={"equilibration": True}) for atoms in early])
    assert not command("spectra model.pt early.traj run.traj --timestep 2 --temperature 300 --out a.csv")
    said = capsys.readouterr().out
    assert "early.traj is an equilibration, so it is left out" in said and "2 runs" not in said
