"""Noticing that a run has blown up, or has left what its model knows."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms, units

from ... import ACECalculator, Graph
from ...graph import geometry_of
from ...runtime.domain import SMALL_STEP
from .settings import Settings

LONGEST_MOVE = 0.5
"""The most that an atom may move in one step, in Å. Thermal motion is 30 times less."""

STEEPEST_RISE = 0.1
"""The most that the energy may rise in one step, in eV for each atom, beyond the 3 kT that a thermostat might give."""

MARGINS = 2
"""Rare events pass the calculator's margins in any long run, so a run stops only at twice those."""

BLOWN_UP = "the run has blown up: {}. Try a shorter `timestep`, or train on frames like the last ones"


class StoppedError(ValueError):
    """A run of dynamics cannot go on, because it has blown up or has left what its model knows.

    Args:
        reason: The message.
        atoms: The structure at which the run stopped, which is kept as `atoms`.
        frames: The frames before that one, which are kept as `frames`.
    """

    def __init__(self, reason: str, atoms: Atoms, frames: Sequence[Atoms] = ()) -> None:
        super().__init__(reason)
        self.atoms, self.frames = atoms, frames

    def __reduce__(self) -> tuple[type, tuple[str, Atoms, Sequence[Atoms]]]:
        """Let the error come back from a worker process, which pickles it."""
        return type(self), (str(self), self.atoms, self.frames)

    @property
    def is_sound(self) -> bool:
        """Whether that structure is only new to the model, and not the wreck of a run."""
        return BLOWN_UP.partition(":")[0] not in str(self)


class DynamicsGuard:
    """Watches the steps and frames of one run."""

    def __init__(self, calculator: ACECalculator, settings: Settings) -> None:
        self.calculator, self.settings = calculator, settings
        self.model = calculator.model_of("forces")
        self.domain = self.model.new_domain(MARGINS)
        if settings.max_uncertainty and "forces_structure_uncertainty" not in calculator.implemented_properties:
            raise ValueError("`max_uncertainty` needs a model that has uncertainties of its forces; this one has none")
        self.last: tuple[np.ndarray, float] | None = None  # the positions and the total energy, one step ago
        self.checked: np.ndarray | None = None  # the coordinates that were last compared with the training frames

    def after_step(self, atoms: Atoms, total_energy: float) -> str | None:
        """Return a reason to stop after this step, or None. The total energy is in eV, or NaN if there is none."""
        return self._blown_up(atoms, total_energy) or self._unknown(atoms)

    def at_frame(self, atoms: Atoms) -> str | None:
        """Return a reason to stop at this frame, or None. These checks cost too much for every step."""
        limit = self.settings.max_uncertainty
        if limit is None:
            return None
        doubts = self.calculator.get_property("forces_atom_uncertainty", atoms)
        if doubts.max() <= limit:
            return None
        return (
            f"the force on atom {doubts.argmax()} ({atoms.symbols[doubts.argmax()]}) is uncertain by "
            f"{doubts.max():.3g} eV/Å, which is beyond `max_uncertainty`. Train on frames like the last ones"
        )

    def _blown_up(self, atoms: Atoms, total_energy: float) -> str | None:
        last, self.last = self.last, (atoms.get_positions(), total_energy)
        if not np.isfinite(atoms.get_momenta()).all():
            return BLOWN_UP.format("the forces are not finite")
        if last is None:
            return None
        moves = np.linalg.norm(atoms.positions - last[0], axis=1)
        if self.settings.kind == "npt":  # A change of the cell moves the atoms that are far from its origin.
            moves = np.linalg.norm(atoms.get_velocities(), axis=1) * (self.settings.timestep or 0) * units.fs
        if moves.max() > LONGEST_MOVE:
            return BLOWN_UP.format(f"atom {moves.argmax()} has moved by {moves.max():.2g} Å in one step")
        rise = (total_energy - last[1]) / len(atoms)
        if rise > STEEPEST_RISE + 3 * units.kB * (self.settings.temperature or 0):
            return BLOWN_UP.format(f"the total energy has risen by {rise:.2g} eV/atom in one step")
        return None

    def _unknown(self, atoms: Atoms) -> str | None:
        if self.settings.allow_extrapolation or not self.domain.watching:
            return None
        coordinates = np.vstack([atoms.positions, atoms.cell.array])
        if self.checked is not None and np.abs(coordinates - self.checked).max() < SMALL_STEP:
            return None
        self.checked = coordinates
        graph = Graph.from_atoms(atoms, self.model.cutoff, self.model.inputs.values())
        if objection := self.domain.objection(graph, geometry_of(graph)):
            return (
                f"the model has left what it knows: {objection}. Train on frames like the last ones, or add "
                "`allow_extrapolation=True`"
            )
        return None
