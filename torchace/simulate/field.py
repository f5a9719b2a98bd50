"""An applied electric field F, which adds -μ·F - F·α·F / 2 to the energy."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from ase import Atoms, units
from numpy.typing import ArrayLike

from ..model.base import Model
from ..model.predictor import without_structure_axis
from ..model.responses import responding
from ..properties import Property
from .clock import TIME

Field: TypeAlias = ArrayLike | Callable[[float], ArrayLike]


class AppliedField:
    """A vector in V/Å, or a function of the time in fs that gives one."""

    def __init__(self, field: Field) -> None:
        self.field = field if callable(field) else _vector(field)
        self.dynamics: Any = None
        self.last: tuple[int, np.ndarray] | None = None  # the last whole step of the dynamics, and its positions

    def follow(self, dynamics: Any) -> None:
        def note_the_positions() -> None:
            self.last = dynamics.nsteps, dynamics.atoms.get_positions()

        self.dynamics, self.last = dynamics, None
        dynamics.insert_observer(note_the_positions)

    def at(self, atoms: Atoms) -> np.ndarray:
        return _vector(self.field(self._time(atoms))) if callable(self.field) else self.field

    def _time(self, atoms: Atoms) -> float:
        """An integrator asks for the forces of the next step before it advances its clock."""
        if self.dynamics is not None:
            steps = self.dynamics.nsteps
            if self.last is not None and self.last[0] == steps and not np.array_equal(self.last[1], atoms.positions):
                steps += 1
            return steps * self.dynamics.dt / units.fs
        if TIME not in atoms.info:
            raise ValueError(
                f"the electric_field depends on the time; call calculator.follow(dynamics), or set info['{TIME}']"
            )
        return float(atoms.info[TIME])


def _vector(value: Any) -> np.ndarray:
    try:
        vector = np.array(value, float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise ValueError(f"electric_field is {value!r}; expected three numbers in V/Å, or a function of the time in fs")
    return vector


@torch.inference_mode(False)
@torch.no_grad()
def field_terms(
    model: Model, atoms: Atoms, field: np.ndarray, sources: Sequence[str], responses: Sequence[Property]
) -> dict[str, np.ndarray]:
    """What the field adds to the energy, its responses and the dipole, through these of the model's properties."""
    known = [p for p in responses if p.by in ("positions", "strain", *model.inputs)]
    evaluate = model.evaluator(sources, once=not any(p.is_pairwise for p in known))
    with responding(model.graph(atoms), known) as (graph, with_responses):
        found, F = evaluate(graph), graph.positions.new_tensor(field)
        induced = found["polarizability"] @ F if "polarizability" in sources else 0 * F[None]
        permanent = found["dipole"] if "dipole" in sources else 0
        results = with_responses({"energy": -(permanent + induced / 2) @ F})
    terms = {p.name: without_structure_axis(results[p.name].numpy(force=True), p) for p in known}
    energy = results["energy"].numpy(force=True)[0]
    return terms | {"energy": energy, "energies": energy / len(atoms), "dipole": induced.numpy(force=True)[0]}
