"""Spectra, against PySCF, ASE's own tools and a harmonic oscillator."""

import json

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms, FixBondLength, FixCom, FixedLine
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS
from ase.vibrations import Infrared
from ase.vibrations.placzek import PlaczekStatic
from ase.vibrations.raman import StaticRamanCalculator
from helpers import assert_same, small_model

import torchace
from torchace import ACECalculator
from torchace.simulate import StaticPolarizability, harmonic_modes, trajectory_spectrum
from torchace_training.cli import main


@pytest.fixture(scope="module")
def reference(example):
    return json.loads((example / "harmonic.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def model(formaldehyde):
    return torchace.load(formaldehyde)


@pytest.fixture
def relaxed(model, reference):
    atoms = Atoms(reference["symbols"], reference["positions (Å)"], calculator=ACECalculator(model))
    BFGS(atoms, logfile=None).run(fmax=1e-5)
    return atoms


def test_the_command_gives_the_spectrum_of_pyscf(model, reference, example, tmp_path):
    torchace.save(model, tmp_path / "model.pt")
    ase.io.write(tmp_path / "start.xyz", ase.io.read(example / "test.xyz", 0))
    assert not main(
        ["spectra", str(tmp_path / "model.pt"), str(tmp_path / "start.xyz"), "--out", str(tmp_path / "s.csv")]
    )
    wavenumbers, infrared, *_, raman = np.loadtxt(tmp_path / "s.modes.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(wavenumbers, reference["wavenumbers (1/cm)"], atol=5)
    for actual, expected in ((infrared, reference["infrared (km/mol)"]), (raman, reference["raman (Å⁴/amu)"])):
        strong = np.array(expected) > 0.05 * max(expected)
        np.testing.assert_allclose(actual[strong], np.array(expected)[strong], rtol=0.03)
    grid, absorption, *_ = np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1).T
    assert np.trapezoid(absorption, grid) == pytest.approx(infrared.sum(), rel=1e-4)
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_the_tools_of_ase_agree(model, relaxed, tmp_path):
    modes, infrared = harmonic_modes(relaxed, relaxed.calc), Infrared(relaxed, name=tmp_path / "ir", delta=1e-3)
    infrared.run()
    np.testing.assert_allclose(infrared.get_frequencies()[6:].real, modes.wavenumbers, atol=0.1)
    assert_same(infrared.intensities[6:] * 42.2561, modes.infrared, tolerance=1e-3)

    name = str(tmp_path / "raman")
    StaticRamanCalculator(relaxed, StaticPolarizability, {"model": model}, name=name, delta=1e-3).run()
    activities = PlaczekStatic(relaxed, name=name, delta=1e-3).get_absolute_intensities()[6:]
    assert_same(activities, modes.raman_isotropic + modes.raman_anisotropic, tolerance=1e-3)


@pytest.mark.parametrize(
    ("constraint", "count"),
    [
        (FixAtoms([0]), 6),
        (FixAtoms([0, 1, 2]), 3),
        (FixBondLength(0, 1), 5),
        (FixedLine(2, (0, 1, -1)), 6),
        (FixCom(), 6),
    ],
)
def test_constraints_take_modes_away(relaxed, constraint, count):
    relaxed.set_constraint(constraint)
    wavenumbers = harmonic_modes(relaxed, relaxed.calc).wavenumbers
    assert len(wavenumbers) == count and wavenumbers.min() > 100


def dynamics(atoms, steps, timestep):
    for _ in VelocityVerlet(atoms, timestep).irun(steps):
        yield atoms


@pytest.mark.slow
def test_a_cold_trajectory_has_the_harmonic_bands(relaxed):
    modes, kelvin = harmonic_modes(relaxed, relaxed.calc), 1.0
    relaxed.set_velocities(np.sqrt(2 * units.kB * kelvin) * modes.displacements.sum(0))  # Each mode gets kT.
    frames = (atoms.copy() for atoms in dynamics(relaxed, 3000, 0.2 * units.fs))
    spectrum = trajectory_spectrum(frames, ACECalculator(relaxed.calc.model), 0.2 * units.fs, width=120)
    expected, grid = modes.broadened(120), spectrum.wavenumbers
    for name in ("infrared", "raman_isotropic", "raman_anisotropic"):
        for low, high in ((900, 1700), (1700, 2400), (2400, 3500)):
            band, inside = (grid > low) & (grid < high), (modes.wavenumbers > low) & (modes.wavenumbers < high)
            values, areas = getattr(spectrum, name)[band], getattr(modes, name)[inside]
            assert values.sum() * grid[1] == pytest.approx(areas.sum(), rel=0.05, abs=0.01 * getattr(modes, name).sum())
        peak = expected.wavenumbers[getattr(expected, name).argmax()]
        assert abs(grid[getattr(spectrum, name).argmax()] - peak) < 20


class Oscillator(Calculator):
    """A dimer along z with the charges ±0.4 e, whose α_zz grows by 0.1 e·Å/V with its length."""

    def __init__(self, names):
        self.implemented_properties = names
        super().__init__()

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        length = atoms.get_distance(0, 1)
        self.results = {"dipole": np.array([0, 0, 0.4 * length]), "polarizability": np.diag([1, 1, 0.1 * length])}
        self.results["born_effective_charges"] = np.array([-0.4 * np.eye(3), 0.4 * np.eye(3)])


@pytest.mark.slow
@pytest.mark.parametrize("source", ["dipole", "born_effective_charges"])
def test_a_harmonic_oscillator_has_its_analytic_intensities(source):
    mass, kelvin, timestep = 0.5, 200.0, 2 * units.fs
    omega = 2 * np.pi * units._c * 100 * 2500 / units.s
    amplitude = np.sqrt(2 * units.kB * kelvin / mass) / omega
    stretches = amplitude * np.sin(omega * timestep * np.arange(2000))
    frames = (
        Atoms("H2", [[0, 0, 9.95 - x / 2], [0, 0, 10.95 + x / 2]], cell=[10, 10, 10], pbc=source != "dipole")
        for x in stretches
    )
    if source != "dipole":
        frames = (Atoms(atoms, positions=atoms.get_positions(wrap=True)) for atoms in frames)
    grid, infrared, isotropic, anisotropic = trajectory_spectrum(
        frames, Oscillator([source, "polarizability"][: 1 + (source == "dipole")]), timestep, kelvin, 40
    )
    assert grid[infrared.argmax()] == pytest.approx(2500, abs=3)
    assert np.trapezoid(infrared, grid) == pytest.approx(974.88 * 0.4**2 / mass, rel=2e-3)
    assert np.ptp(grid[infrared > infrared.max() / 2]) == pytest.approx(40, abs=5)
    if source == "dipole":
        slope = (0.1 * 14.3996) ** 2 / mass
        assert [np.trapezoid(x, grid) for x in (isotropic, anisotropic)] == pytest.approx(
            [5 * slope, 7 * slope], rel=2e-3
        )


@pytest.mark.parametrize(
    ("properties", "count", "options", "message"),
    [
        (["energy", "dipole"], 20, [], "give the --timestep"),
        (["dipole"], 1, [], "needs the energy"),
        (["energy"], 20, ["--timestep", "1"], "needs a model of the dipole"),
        (["dipole"], 20, ["--timestep", "1"], "frame 0 has no momenta"),
        (["dipole"], 3, ["--timestep", "1", "--temperature", "9"], "3 frames are too few"),
        (["dipole"], 20, ["--timestep", "-1"], "must be positive"),
    ],
)
def test_what_is_missing_is_named(properties, count, options, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchace.save(small_model(properties), "model.pt")
    ase.io.write("frames.xyz", [Atoms("OH", [[0, 0, 0], [0, 0, 1]])] * count)
    assert main(["spectra", "model.pt", "frames.xyz", *options]) == 1
    assert message in capsys.readouterr().err


class Triatomic(Calculator):
    """Two stiff bonds, and a bend about a given angle."""

    implemented_properties = ("hessian",)

    def __init__(self, degrees):
        super().__init__()
        self.cosine = np.cos(np.radians(degrees))

    def energy(self, positions):
        bonds = positions[1:] - positions[0]
        lengths = bonds.norm(dim=1)
        cosine = bonds[0] @ bonds[1] / lengths.prod()
        bend = 5 * (1 + cosine) if self.cosine == -1 else 500 * (cosine - self.cosine) ** 2
        return 50 * (lengths - 1.16).square().sum() + bend

    def calculate(self, atoms, properties, system_changes):
        hessian = torch.autograd.functional.hessian(self.energy, torch.from_numpy(atoms.positions))
        self.results = {"hessian": hessian.reshape(9, 9).numpy()}


@pytest.mark.parametrize(
    ("minimum", "angle", "count"), [(180, 180, 4), (180, 179.7, 4), (180, 175, 4), (175, 175, 3), (120, 118, 3)]
)
def test_a_linear_molecule_has_two_bends_even_if_it_is_not_quite_straight(minimum, angle, count):
    turned = np.radians(angle)
    atoms = Atoms("CO2", 1.16 * np.array([[0, 0, 0], [1, 0, 0], [np.cos(turned), np.sin(turned), 0]]))
    wavenumbers = harmonic_modes(atoms, Triatomic(minimum)).wavenumbers
    assert len(wavenumbers) == count and wavenumbers.min() > 100
