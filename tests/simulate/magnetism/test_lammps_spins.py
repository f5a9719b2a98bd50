"""Models fitted to the spin Hamiltonians of LAMMPS reproduce it on new configurations."""

import numpy as np
import pytest
from hamiltonians import CUTOFF, fit, iron, relative_error
from helpers import assert_same, derivative, lammps_setup
from scipy.spatial.transform import Rotation

pytestmark = pytest.mark.slow

# The hard cutoff lies between the shells at 2.87 and 4.06 Å. Each function has the parameters of a Bethe-Slater curve.
STYLES = {
    "spin/exchange": f"exchange {CUTOFF} 0.02726 0.2171 1.841",
    "spin/exchange/biquadratic": f"biquadratic {CUTOFF} 0.02726 0.2171 1.841 0.01 0.15 1.7",
    "spin/neel": f"neel {CUTOFF} 0.0048 0.234 1.168 0.0 0.0 1.0",
}
HBAR = 4.135667403e-3 / (2 * np.pi)  # eV·ps, as in LAMMPS's metal units


def run(lammps, style, atoms):
    """Attach LAMMPS's energy and torques."""
    commands = lammps_setup(atoms, ["Fe"], "spin")
    for k, m in enumerate(atoms.get_initial_magnetic_moments()):
        commands += ["set atom {} spin/atom {} {} {} {}".format(k + 1, np.linalg.norm(m), *m)]
    commands += [f"pair_style {style} {CUTOFF}", f"pair_coeff * * {STYLES[style]}"]
    commands += ["compute spins all property/atom spx spy spz fmx fmy fmz", "compute sum all reduce sum c_spins[1]"]
    commands += ["fix 1 all nve/spin lattice frozen", "thermo_style custom pe c_sum", "run 0"]
    lammps.commands_list(commands)
    spins = lammps.numpy.extract_compute("spins", 1, 2)[: len(atoms)]
    atoms.info["energy"], atoms.arrays["torques"] = lammps.get_thermo("pe"), HBAR * np.cross(spins[:, :3], spins[:, 3:])
    return atoms


@pytest.mark.parametrize("style", STYLES)
def test_the_torques_of_lammps_are_the_derivatives_of_its_energy(lammps, style):
    axes = np.random.default_rng(0).normal(size=(16, 3))

    def energy(angle):
        atoms = iron(0)
        atoms.arrays["initial_magmoms"] = Rotation.from_rotvec(angle * axes).apply(atoms.arrays["initial_magmoms"])
        return run(lammps, style, atoms).info["energy"]

    assert_same(-np.vdot(run(lammps, style, iron(0)).arrays["torques"], axes), derivative(energy), tolerance=1e-6)


@pytest.mark.parametrize(
    ("style", "magnetism"),
    [("spin/exchange", "noncollinear"), ("spin/exchange/biquadratic", "noncollinear"), ("spin/neel", "spin_orbit")],
)
def test_energies_and_torques_to_a_tenth_of_a_percent(lammps, style, magnetism):
    frames = [run(lammps, style, iron(seed)) for seed in range(50)]
    model = fit(frames[:40], ["energy", "torques"], magnetism=magnetism, max_degree=[11])
    errors = [relative_error(model, frames[40:], name) for name in ("energy", "torques")]
    assert max(errors) < 1e-3


def test_the_neel_term_cannot_be_fitted_without_spin_orbit_coupling(lammps):
    frames = [run(lammps, "spin/neel", iron(seed)) for seed in range(50)]
    model = fit(frames[:40], ["energy", "torques"], magnetism="noncollinear", max_degree=[11, 8])
    assert relative_error(model, frames[40:], "torques") > 0.5
