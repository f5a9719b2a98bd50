"""Landau-Lifshitz-Gilbert dynamics of the moments, alone or together with the lattice."""

from typing import Any

import numpy as np
from ase import Atoms, units
from ase.md.md import MolecularDynamics

from ..inputs import BUILT_IN_INPUTS, read_input
from .calculator import ACECalculator

__all__ = ["SpinDynamics", "SpinLatticeDynamics"]

HBAR = units._hbar * units.J * units.s
"""In eV times ASE's unit of time."""

MAX_ITERATIONS = 50
"""Of the fixed-point iteration that solves one implicit step."""


class SpinDynamics(MolecularDynamics):
    """The moments precess and relax on a fixed lattice, in the field H = -dE/dm that the calculator gives:

        dm/dt = -γ/(1 + α²) [m × (H + h) + α m̂ × (m × (H + h))],  γ = g/ħ,

    where the thermal field h is white noise of variance 2 α kT/(γ |m|). A step is the implicit midpoint rule, written
    as a rotation of each moment, so it keeps every |m| exactly and is symmetric in time. It takes a few evaluations of
    the model. The moments are the atoms' initial ones, which ASE's trajectories store.

    Args:
        atoms: A structure with moments, and a calculator of `magnetic_forces` as vectors.
        timestep: In ASE's unit, such as `0.5 * ase.units.fs`.
        damping: Gilbert's α.
        temperature_K: Of the thermostat, which acts through the damping.
        g_factor: The moments' g.
        tolerance: On the direction of each moment in the implicit step.
        rng: The source of the noise.
        kwargs: `trajectory`, `logfile` and `loginterval`, as for any of ASE's dynamics.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        *,
        damping: float = 0.0,
        temperature_K: float = 0.0,
        g_factor: float = 2.00231930436,
        tolerance: float = 1e-10,
        rng: np.random.Generator | None = None,
        **kwargs: Any,
    ) -> None:
        if damping < 0 or temperature_K < 0:
            raise ValueError(f"damping is {damping} and temperature_K is {temperature_K}; neither can be negative")
        self.damping = damping
        self.temperature_K = temperature_K
        self.tolerance = tolerance
        if temperature_K and not self._has_thermostat():
            raise ValueError("temperature_K has no effect without damping")
        self.gamma = g_factor / HBAR
        self.rng = rng or np.random.default_rng()
        moments = read_input(atoms, BUILT_IN_INPUTS["magmoms"])
        if not timestep:
            raise ValueError("the timestep is zero")
        if "magnetic_forces" not in getattr(atoms.calc, "implemented_properties", ()):
            raise ValueError("spin dynamics needs a calculator of magnetic_forces, from a magnetic model of the energy")
        if isinstance(atoms.calc, ACECalculator) and atoms.calc.model.config.magnetism == "collinear":
            raise ValueError("spin dynamics needs a model whose moments are vectors, and this one is collinear")
        atoms.arrays["initial_magmoms"] = moments
        super().__init__(atoms, timestep, **kwargs)

    def _has_thermostat(self) -> bool:
        return self.damping > 0

    def step(self) -> None:
        self._turn_moments()

    def _turn_moments(self) -> None:
        start = self.atoms.get_initial_magnetic_moments()
        lengths = np.linalg.norm(start, axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        variance = 2 * self.damping * units.kB * self.temperature_K / (self.gamma * lengths * abs(self.dt))
        noise = np.sqrt(variance) * self.rng.standard_normal(start.shape)

        end = start
        try:
            for _ in range(MAX_ITERATIONS):
                middle = (start + end) / 2
                H = self._field(middle) + noise
                # The part along the moment exerts no torque, but would slow the iteration down.
                squared_lengths = np.sum(middle**2, axis=1, keepdims=True).clip(1e-300)
                H -= middle * np.sum(H * middle, axis=1, keepdims=True) / squared_lengths
                omega = self.gamma / (1 + self.damping**2) * (H + self.damping * np.cross(middle / lengths, H))
                guess = end
                end = _cayley(omega * self.dt, start)
                if np.abs((end - guess) / lengths).max() <= self.tolerance:
                    start = end
                    return
            angle = np.linalg.norm(omega, axis=1).max() * abs(self.dt)
            raise RuntimeError(
                f"the step did not converge: a moment turns by {angle:.2g} rad in it; lower the timestep"
            )
        finally:  # `_field` leaves trial moments on the atoms. Store the result, or the old moments after a failure.
            self.atoms.arrays["initial_magmoms"] = start

    def _field(self, moments: np.ndarray) -> np.ndarray:
        self.atoms.arrays["initial_magmoms"] = moments
        return self.atoms.calc.get_property("magnetic_forces", self.atoms)


def _cayley(angle: np.ndarray, m: np.ndarray) -> np.ndarray:
    """The solution m' of m' - m = angle × (m + m')/2, which is a rotation of m."""
    turned = np.cross(angle, m)
    return m + (turned + np.cross(angle, turned) / 2) / (1 + np.square(angle).sum(1, keepdims=True) / 4)


class SpinLatticeDynamics(SpinDynamics):
    """Atoms and moments move together, by the symmetric splitting kick, drift, turn, drift, kick.

    Args:
        atoms: As for `SpinDynamics`, with any momenta and constraints.
        timestep: In ASE's unit.
        friction: Couples the lattice to the thermostat as well, in inverse units of time, as in Langevin dynamics.
        kwargs: All other arguments of `SpinDynamics`.
    """

    def __init__(self, atoms: Atoms, timestep: float, *, friction: float = 0.0, **kwargs: Any) -> None:
        if friction < 0:
            raise ValueError(f"friction is {friction}; it cannot be negative")
        self.friction = friction
        super().__init__(atoms, timestep, **kwargs)

    def _has_thermostat(self) -> bool:
        return self.damping > 0 or self.friction > 0

    def step(self) -> None:
        self._thermalise()
        self._kick()
        self._drift()
        self._turn_moments()  # This takes a whole timestep, and each of the others half of one.
        self._drift()
        self._kick()
        self._thermalise()

    def _thermalise(self) -> None:
        if self.friction:
            kept = np.exp(-self.friction * abs(self.dt) / 2)
            spread = np.sqrt((1 - kept**2) * units.kB * self.temperature_K * self.masses)
            noise = spread * self.rng.standard_normal((len(self.atoms), 3))
            self.atoms.set_momenta(kept * self.atoms.get_momenta() + noise)

    def _kick(self) -> None:
        self.atoms.set_momenta(self.atoms.get_momenta() + self.dt / 2 * self.atoms.get_forces(md=True))

    def _drift(self) -> None:
        before = self.atoms.get_positions()
        self.atoms.set_positions(before + self.dt / 2 * self.atoms.get_momenta() / self.masses)
        if self.atoms.constraints:  # The momenta must be those of the constrained move.
            moved = self.atoms.positions - before
            self.atoms.set_momenta(moved * self.masses / (self.dt / 2), apply_constraint=False)
