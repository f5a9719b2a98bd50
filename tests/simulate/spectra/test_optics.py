"""Spectra in the units that are measured, their averages, and the density of states."""

import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from helpers import assert_same, command, small_model, table_in

import torchace
from torchace.polarization import VACUUM_PERMITTIVITY
from torchace.simulate import Modes, density_of_states, dielectric_function, n_alpha, raman_cross_sections
from torchace.simulate.spectra.measured import read_measured
from torchace.simulate.spectra.spectrum import KM_PER_MOL, WAVENUMBER


def line(wavenumber, infrared=None, isotropic=None, anisotropic=None):
    return Modes(*(None if x is None else np.array([x]) for x in (wavenumber, infrared, isotropic, anisotropic)), None)


def test_an_oscillator_has_the_dielectric_function_of_lorentz():
    volume, slope = 50.0, 0.3  # Å³, and e/√amu along one of three axes
    spectrum = line(600.0, KM_PER_MOL * slope**2).broadened(10)
    nu, epsilon = spectrum.wavenumbers, dielectric_function(spectrum, volume, 2.0)
    plasma = slope**2 / (3 * VACUUM_PERMITTIVITY * volume) * WAVENUMBER**2
    far = (nu > 20) & (np.abs(nu - 600) > 150)
    assert_same(epsilon.real[far] - 2, plasma / (600**2 - nu[far] ** 2), tolerance=2e-3)
    assert np.trapezoid(n_alpha(spectrum, volume), nu) == pytest.approx(np.pi**2 * plasma, rel=1e-5)
    assert_same(2 * np.pi * nu[1:] * epsilon.imag[1:], n_alpha(spectrum, volume)[1:])


def test_raman_cross_sections_are_those_of_an_oscillating_dipole():
    """In SI units, dσ/dΩ = π² ν⁴ |α₁₀|² / ε₀², with α₁₀² = α′² ħ / 2ω."""
    spectrum = line(2331.0, None, 45 * 0.6**2, 7 * 0.9**2).broadened(5)
    polarised, depolarised = (np.nansum(x) * spectrum.wavenumbers[1] for x in raman_cross_sections(spectrum, 488, 300))
    square = (4 * np.pi * units._eps0 * 1e-20) ** 2 / units._amu * units._hbar / (4 * np.pi * units._c * 233100)
    factor = np.pi**2 * (1e9 / 488 - 233100) ** 4 * square / units._eps0**2 * 1e4
    assert polarised / factor == pytest.approx(0.6**2 + 4 / 45 * 0.9**2, rel=1e-3)
    assert depolarised / factor == pytest.approx(0.9**2 / 15, rel=1e-3)


def swinging(amplitude, count=400, **box):
    """OH about its centre of mass, at 3,000 cm⁻¹, in frames that are 2 fs apart."""
    for step in range(count):
        stretch = amplitude * np.cos(3000 / WAVENUMBER * 2 * units.fs * step)
        info = {"time_fs": 2.0 * step, "temperature_K": 300.0}
        yield Atoms("OH", [[0, 0, -stretch / 17], [0, 0, 1 + stretch * 16 / 17]], masses=[16, 1], info=info, **box)


def test_the_density_of_states_is_shared_as_the_kinetic_energy_is():
    nu, shares = density_of_states(swinging(0.05), 2 * units.fs, width=150)
    assert nu[shares["H"].argmax()] == pytest.approx(3000, abs=15)
    assert [np.trapezoid(shares[symbol], nu) for symbol in "OH"] == pytest.approx([6 / 17, 96 / 17])


@pytest.fixture
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torchace.save(small_model(), "model.pt")
    for name, amplitude in (("a", 0.01), ("b", 0.02)):
        ase.io.write(f"{name}.traj", list(swinging(amplitude, 120, cell=[8, 8, 8], pbc=True)))


@pytest.mark.slow
def test_runs_are_averaged_with_their_standard_error(runs):
    Path("measured.csv").write_text("wavenumber_per_cm,n,n_alpha_per_cm\n2000,1.3,5\n4000,1.3,7\n")
    options = "--width 400 --laser 532 --vdos --dielectric --measured measured.csv"
    for files, out in (("a.traj", "a"), ("b.traj", "b"), ("a.traj b.traj", "mean")):
        assert not command(f"spectra model.pt {files} --out {out}.csv {options}")
    for suffix, name in (("", "n_alpha"), (".raman", "VH"), (".dielectric", "epsilon_imaginary")):
        a, b, mean = (table_in(f"{out}{suffix}.csv") for out in ("a", "b", "mean"))
        size = mean[name].max()
        assert_same(mean[name] / size, (a[name] + b[name]) / (2 * size), name, 1e-6)
        assert_same(mean[f"error of {name}"] / size, np.abs(a[name] - b[name]) / (2 * size), name, 1e-6)
    mean = table_in("mean.csv")
    assert list(mean)[-2] == "error of n_alpha"
    assert list(mean)[-1] == list(table_in("a.csv"))[-1] == "n_alpha"
    assert_same(mean["n_alpha"], mean["infrared"] * 1e5 / (units._Nav * 512e-24), tolerance=1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.traj a.traj", "its own --seed"),
        ("a.traj free.traj", "other atoms or boundaries"),
        ("a.traj missing.traj", "missing.traj does not exist"),
        ("free.traj --dielectric", "periodic along all three"),
        ("a.traj --masses H=D", "give them to `torchace md`"),
        ("a.traj --laser 0", "must be positive"),
        ("a.traj --measured nm.csv", "must be the wavenumber"),
        ("a.traj --measured a.traj", "a.traj"),
        ("a.traj --measured nm.raman.csv --out nm.csv", "would overwrite"),
    ],
)
def test_what_is_wrong_is_named(runs, words, message, capsys):
    ase.io.write("free.traj", list(swinging(0.03, 20)))
    Path("nm.csv").write_text("wavelength (nm),absorbance\n2000,5\n4000,7\n")
    assert command(f"spectra model.pt {words}") == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "text", ["k,y\n9.5,1.25\n10, 2", "k;y\n9,5;1,25\n10;2", "# k y\n10  2\n9,5 1,25", "9.5\t1.25\n10\t2"]
)
def test_measured_tables_in_each_usual_layout(text, tmp_path):
    (tmp_path / "measured.csv").write_text(text)
    assert np.array(list(read_measured(tmp_path / "measured.csv").values())).tolist() == [[9.5, 10], [1.25, 2]]


@pytest.mark.slow
def test_a_temperature_that_is_not_the_runs_gives_a_warning(runs, capsys):
    assert not command("spectra model.pt a.traj --temperature 30")
    assert "from 300 K, and not 30 K" in capsys.readouterr().err


@pytest.mark.slow
def test_isotopes_obey_the_product_rule_of_teller_and_redlich(formaldehyde, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(formaldehyde, "model.pt")
    molecule("H2CO").write("start.xyz")
    assert not command("spectra model.pt start.xyz --out light.csv --vdos")
    assert not command("spectra model.pt start.xyz --out heavy.csv --masses H=2 C=13")
    light, heavy = molecule("H2CO"), molecule("H2CO")
    heavy.set_masses([light.get_masses()[0], 13, 2, 2])

    def invariant(atoms, name):
        masses, product = atoms.get_masses(), table_in(f"{name}.modes.csv")["wavenumber"].prod()
        return product**2 * masses.prod() ** 3 / (masses.sum() ** 3 * atoms.get_moments_of_inertia().prod())

    assert invariant(heavy, "heavy") / invariant(light, "light") == pytest.approx(1, abs=0.02)
    states = table_in("light.vdos.csv")
    assert np.trapezoid(states["vdos"], states["wavenumber"]) == pytest.approx(6, rel=1e-4)
