"""An applied electric field F, which adds -μ·F - F·α·F / 2 to the energy."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from ase import Atoms, units
from numpy.typing import ArrayLike
from torch import Tensor

from ..clock import TIME
from ..graph import Graph
from ..kernels.backend import array
from ..polarization import Branch, Dipole, anchor_of
from ..properties import Property
from ..responses import responding
from ..runtime.base import Model, evaluator_for
from ..runtime.predictor import without_structure_axis

Field: TypeAlias = ArrayLike | Callable[[float], ArrayLike]


class AppliedField:
    """An electric field: a vector in V/Å, or a function of the time in fs that gives one."""

    def __init__(self, field: Field) -> None:
        self.field = field if callable(field) else _vector(field)
        self.dynamics: Any = None
        self.last: tuple[int, np.ndarray] | None = None  # the last whole step of the dynamics, and its positions
        self.branch: Branch | None = None  # of the dipole, along the dynamics

    def follow(self, dynamics: Any, branch: Branch) -> None:
        """Take the time from this integrator of ASE from now on, and keep the dipole on this branch."""

        def note_the_positions() -> None:
            self.last = dynamics.nsteps, dynamics.atoms.get_positions()

        self.dynamics, self.last, self.branch = dynamics, None, branch
        dynamics.insert_observer(note_the_positions)

    def at(self, atoms: Atoms) -> np.ndarray:
        """Return the field (3,), in V/Å, at the time of this structure."""
        return _vector(self.field(self._time(atoms))) if callable(self.field) else self.field

    def _time(self, atoms: Atoms) -> float:
        """Return a structure's time in fs. An integrator asks for a step's forces before it advances its clock."""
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
    model: Model,
    atoms: Atoms,
    field: np.ndarray,
    sources: Sequence[str],
    responses: Sequence[Property],
    branch: Branch | None = None,
) -> dict[str, np.ndarray]:
    """Return what the field adds to the energy, its responses and the dipole, through these of the model's properties.

    With a `branch`, the energy and the dipole go on from those of the last call without a jump.
    """
    known = [p for p in responses if p.by in ("positions", "strain", *model.inputs)]
    evaluate = evaluator_for(model, sources, first_order_only=not any(p.is_pairwise for p in known))
    added = np.zeros(3)
    with responding(model.graph(atoms), known) as (graph, with_responses):
        found, F = evaluate(graph), graph.positions.new_tensor(field)
        induced = found["polarizability"] @ F if "polarizability" in sources else 0 * F[None]
        permanent = acting = found["dipole"] if "dipole" in sources else 0 * F[None]
        if "dipole" in sources and atoms.pbc.any():
            carriers = model.charge_carriers()
            ions = None if carriers is None else [carrier(graph) for carrier in carriers]
            dipole = Dipole(atoms, array(permanent[0]).astype(float), ions)
            acting = permanent - _without_current(dipole, graph)
            if branch is not None:
                added = branch.follow(dipole) - dipole.value
        results = with_responses({"energy": -(acting + induced / 2) @ F})
    terms = {p.name: without_structure_axis(results[p.name].numpy(force=True), p) for p in known}
    energy = -(array(permanent + induced / 2)[0] + added) @ field
    return terms | {"energy": np.array(energy), "energies": energy / len(atoms), "dipole": array(induced)[0] + added}


def _without_current(dipole: Dipole, graph: Graph) -> Tensor:
    """Return the part (3,) of a dipole whose changes the field does no work on, as a function of the graph.

    It is what `dipole_change` leaves out, so that forces and stress do not depend on the images of the ions.
    """
    anchor, pbc, tensor = anchor_of(dipole), dipole.atoms.pbc, graph.cell.new_tensor
    vectors = graph.cell[0, pbc.nonzero()[0].tolist()]
    strain = tensor(np.linalg.pinv(dipole.atoms.cell.array[pbc])) @ (vectors - vectors.detach())
    part = tensor(anchor.carried) @ strain
    for ions, shifts in zip(dipole.ions or (), anchor.shifts, strict=True):
        moment = ions.charges.to(strain) @ tensor(shifts)
        part = part + moment + moment @ strain
    return part
