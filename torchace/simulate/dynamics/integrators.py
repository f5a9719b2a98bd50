"""Which of ASE's integrators runs an ensemble, and the momenta that it starts from."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.bussi import Bussi
from ase.md.langevinbaoab import LangevinBAOAB
from ase.md.verlet import VelocityVerlet

from ...private_api.ase_internals import exclude_centre_of_mass
from ...runtime.domain import is_condensed
from .. import SpinDynamics, SpinLatticeDynamics
from .settings import ATMOSPHERE, GILBERT_DAMPING, Settings

PS = 1000 * units.fs

RESCALING_TIME, FRICTION_TIME = 0.1, 1.0
"""The thermostats' time constants, in ps.

Rescaling leaves the vibrations of a large system as they are. This friction widens a line by 5 cm⁻¹.
"""

BAROSTAT_TIME = 0.3
"""The barostat's time constant, in ps. The volume then swings in about 0.5 ps for water, and 0.06 ps for copper."""

FEWEST_TO_RESCALE = 16
"""Fewer atoms than this may not pass energy from one mode to another, so each needs friction and noise of its own."""

BOND_LENGTH = 4.0
"""The distance in Å that tells a molecule in a box from a liquid."""


def draw_momenta(atoms: Atoms, temperature: float, rng: np.random.Generator) -> None:
    """Give the atoms momenta from Maxwell's distribution at a temperature in K, with the centre of mass at rest."""
    masses = atoms.get_masses()[:, None]
    momenta = np.sqrt(masses * units.kB * temperature) * rng.standard_normal((len(atoms), 3))
    atoms.set_momenta(momenta)
    stop_drift(atoms)


def stop_drift(atoms: Atoms) -> None:
    """Bring the centre of mass to rest, unless constraints hold the atoms."""
    if not atoms.constraints:
        masses, momenta = atoms.get_masses()[:, None], atoms.get_momenta()
        atoms.set_momenta(momenta - masses * momenta.sum(0) / masses.sum())


def is_rescaled(start: Atoms, settings: Settings) -> bool:
    """Return whether the thermostat is Bussi's rescaling. Langevin's friction would break constraints on bonds."""
    if settings.kind != "nvt" or settings.move != "atoms" or not settings.temperature:
        return False
    if start.constraints:
        return True
    return len(start) >= FEWEST_TO_RESCALE and is_condensed(start, BOND_LENGTH)


def integrator(atoms: Atoms, settings: Settings, rescaled: bool, rng: np.random.Generator) -> Any:
    """Return the integrator that moves the atoms as the settings ask. Its noise comes from `rng`."""
    assert settings.timestep
    timestep = settings.timestep * units.fs
    kelvin = 0.0 if settings.kind == "nve" else settings.temperature or 0.0
    coupling = PS * (settings.coupling or (RESCALING_TIME if rescaled else FRICTION_TIME))
    if settings.move != "atoms":
        return _with_spins(atoms, settings, timestep, kelvin, coupling, rng)
    if settings.kind == "nve":
        return VelocityVerlet(atoms, timestep)
    if settings.kind == "npt":
        barostat = _barostat(atoms, settings)
        return LangevinBAOAB(atoms, timestep, temperature_K=kelvin, T_tau=coupling, rng=rng, **barostat)
    if not rescaled:
        return LangevinBAOAB(atoms, timestep, temperature_K=kelvin, T_tau=coupling, rng=rng)
    dynamics = Bussi(atoms, timestep, kelvin, coupling, rng)
    if not atoms.constraints:  # The centre of mass stays at rest, and ASE would give its share to the rest.
        exclude_centre_of_mass(dynamics, kelvin)
    return dynamics


def _with_spins(
    atoms: Atoms, settings: Settings, timestep: float, kelvin: float, coupling: float, rng: np.random.Generator
) -> SpinDynamics:
    has_thermostat = settings.kind == "nvt"
    usual_damping = GILBERT_DAMPING if has_thermostat else 0.0
    damping = usual_damping if settings.damping is None else settings.damping
    if settings.move == "spins":
        return SpinDynamics(atoms, timestep, damping=damping, temperature_K=kelvin, rng=rng)
    friction = 1 / coupling if has_thermostat else 0.0
    return SpinLatticeDynamics(atoms, timestep, friction=friction, damping=damping, temperature_K=kelvin, rng=rng)


def _barostat(atoms: Atoms, settings: Settings) -> dict[str, Any]:
    """Return the integrator's keywords for a barostat with Martyna, Tobias and Klein's mass, W = (3N + 3) kT τ².

    Below room temperature that would be too light.
    """
    if not atoms.pbc.all():
        raise ValueError("a pressure needs a cell that is periodic along all three vectors")
    if atoms.constraints:
        raise ValueError("a cell cannot change its size while atoms are constrained")
    mass = (3 * len(atoms) + 3) * units.kB * max(settings.temperature or 0, 300) * (BAROSTAT_TIME * PS) ** 2
    return {
        "externalstress": -units.GPa * (ATMOSPHERE if settings.pressure is None else settings.pressure),
        "hydrostatic": not settings.flexible_cell,
        "P_mass": mass / 3 if settings.flexible_cell else mass,
        "P_tau": BAROSTAT_TIME * PS,
    }


def method_of(settings: Settings, rescaled: bool) -> str:
    """Return the name of the method by which `integrator` moves the atoms."""
    if settings.move != "atoms":
        return "spin dynamics" if settings.move == "spins" else "spin-lattice dynamics"
    if settings.kind == "nve":
        return "velocity Verlet"
    if settings.kind == "npt":
        return "Langevin-Hoover"
    return "Bussi's rescaling" if rescaled else "Langevin"
