"""Relaxing moments and charges to the minimum of a model's energy."""

import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from ...graph import Graph, stated_charge, total_charge
from ...inputs import ARRAYS, Input
from ...io.model_file import as_model
from ...model.ace import ACE
from ...runtime.base import Model, evaluator_for
from ...runtime.domain import training_charge
from ..calculator import ACECalculator
from ..field import Field
from .minimise import NoMinimumError, minimise

__all__ = ["NoMinimumError", "RelaxedCalculator", "relax_charges", "relax_moments"]

REACH = 30.0
"""The search ends this many times an input's scale away from its start, far outside what any model was trained on."""


class RelaxedInput:
    """The values of one input on the atoms that carry it, as a function of unconstrained displacements."""

    def __init__(self, used: Input, graph: Graph, species: Tensor, fixed_lengths: bool) -> None:
        self.name, self.scale = used.tensor.name, used.scale
        self.values = graph.inputs[self.name]
        self.free = torch.tensor(used.carriers, device=species.device)[species]
        self.turning = fixed_lengths and self.name == "magmoms"
        if self.turning:
            if not used.tensor.rank:
                raise ValueError("collinear moments of fixed length have nothing to relax")
            self.free &= self.values.any(1)
        self.start = self.values[self.free]
        if self.name == "charges":
            if not self.free.any():
                raise ValueError("no atom of this structure carries a charge in the model")
            self.start = self.start + (graph.total_charge - self.values.sum()) / len(self.start)

    def at(self, displacements: Tensor) -> Tensor:
        """Return the input of all atoms after these displacements, which keep fixed lengths and the total charge."""
        step = displacements.to(self.start).view_as(self.start)
        if self.turning:
            lengths = self.start.norm(dim=1, keepdim=True)
            moved = lengths * torch.nn.functional.normalize(self.start / lengths + step, dim=1)
        else:
            moved = self.start + self.scale * (step - step.mean() if self.name == "charges" else step)
        return self.values.index_put((self.free,), moved)


def _with_total_charge(atoms: Atoms, model: ACE) -> Atoms:
    """Return a copy that states its total charge: as before, or as the sum of its charges, or as in training."""
    atoms = atoms.copy()
    if stated_charge(atoms) is None:
        has_charges = atoms.has(ARRAYS["charges"])
        atoms.info["total_charge"] = (
            atoms.get_initial_charges().sum() if has_charges else training_charge(model.metadata)
        )
    return atoms


@torch.inference_mode(False)
def _relax(
    atoms: Atoms, model: ACE, names: Collection[str], fixed_lengths: bool, tolerance: float, max_steps: int
) -> None:
    """Move the named inputs of the atoms to the nearest minimum of the energy, in place."""
    _require_inputs(model, names)
    start = _with_total_charge(atoms, model) if "charges" in names else atoms
    if "charges" in names and not start.has(ARRAYS["charges"]):
        start.set_initial_charges(np.full(len(start), total_charge(start) / len(start)))
    graph = model.graph(start)
    species = model.atomic_base.species(graph.numbers)
    variables = [
        RelaxedInput(u, graph, species, fixed_lengths) for u in model.atomic_base.inputs if u.tensor.name in names
    ]
    sizes = [variable.start.numel() for variable in variables]
    with torch.no_grad():
        evaluate = evaluator_for(model, ["energy"], first_order_only=False)  # It needs no gradient by the weights.

    def values(x: Tensor) -> dict[str, Tensor]:
        return {variable.name: variable.at(part) for variable, part in zip(variables, x.split(sizes), strict=True)}

    def energy(x: Tensor) -> Tensor:
        changed = graph._replace(inputs={**graph.inputs, **values(x)})
        return evaluate(changed)["energy"].sum()

    x = np.zeros(sum(sizes))
    try:
        # A direction is reached at any length of its vector, so only lengths and charges can run away.
        bound = np.inf if all(variable.turning for variable in variables) else REACH
        x = minimise(energy, x, bound, tolerance * min(1, *(v.scale for v in variables)), max_steps) if len(x) else x
    except NoMinimumError as error:
        hint = ""
        if "magmoms" in names and not fixed_lengths and model.inputs["magmoms"].rank:
            hint = ". If it was trained on moments of one length, pass fixed_lengths=True"
        raise NoMinimumError(
            f"the model has no minimum in the {' and '.join(names)} near here: {error}{hint}"
        ) from None
    for name, value in values(torch.from_numpy(x)).items():
        atoms.arrays[ARRAYS[name]] = value.cpu().numpy().astype(float)


def _require_inputs(model: ACE, names: Collection[str]) -> None:
    if not names or not set(names) <= ARRAYS.keys() & model.inputs.keys() or "energy" not in model.heads:
        raise ValueError(
            f"cannot relax {list(names)}: that takes a model of the energy with magmoms or charges as inputs, and "
            f"this one predicts {list(model.heads)} from {list(model.inputs) or 'the geometry alone'}"
        )


def relax_moments(
    atoms: Atoms,
    model: ACE | str | os.PathLike[str],
    *,
    fixed_lengths: bool = False,
    tolerance: float = 1e-6,
    max_steps: int = 1000,
) -> np.ndarray:
    """Move the atoms' initial moments to the nearest minimum of the energy.

    Args:
        atoms: The structure, with the moments to start from, in µB. It is changed only if a minimum is found.
        model: A magnetic model of the energy, or the path of one.
        fixed_lengths: Only turn the moments.
        tolerance: The largest magnetic force that may remain, in eV/µB, or torque, in eV.
        max_steps: The most steps of L-BFGS.

    Returns:
        The relaxed moments in µB, as (atoms, 3), or as (atoms,) for a collinear model.

    Raises:
        NoMinimumError: The energy is unbounded, or the search did not converge.
    """
    _relax(atoms, as_model(model), ["magmoms"], fixed_lengths, tolerance, max_steps)
    return atoms.get_initial_magnetic_moments()


def relax_charges(
    atoms: Atoms, model: ACE | str | os.PathLike[str], *, tolerance: float = 1e-6, max_steps: int = 1000
) -> np.ndarray:
    """Move the atoms' initial charges to the nearest minimum of the energy at a fixed total charge.

    Args:
        atoms: The structure, with the charges to start from, in e. Without any, the search starts from equal ones. The
            total is `atoms.info["total_charge"]`, or else their sum. It is changed only if a minimum is found.
        model: A model of the energy with charges as an input, or the path of one.
        tolerance: About how far the electronegativities may still differ, in eV/e.
        max_steps: The most steps of L-BFGS.

    Returns:
        The relaxed charges in e, as (atoms,).

    Raises:
        NoMinimumError: The energy is unbounded, or the search did not converge.
    """
    _relax(atoms, as_model(model), ["charges"], False, tolerance, max_steps)
    return atoms.get_initial_charges()


class RelaxedCalculator(ACECalculator):
    """An ASE calculator that gives every property at the minimum of the energy in the moments, the charges, or both.

    There the energy is stationary in them, so forces and stress are the exact derivatives of the relaxed energy. Each
    relaxation starts from the atoms' initial values and leaves them unchanged. The relaxed ones are the calculator's
    `magmoms` and `charges`.

    Args:
        model: A model, or the path of a model file.
        relax: `"magmoms"`, `"charges"` or both. By default, those that the model depends on.
        fixed_lengths: Only turn the moments.
        tolerance: The largest magnetic force (eV/µB), torque (eV) or difference of electronegativities (eV/e) that may
            remain.
        max_steps: The most steps of L-BFGS in each relaxation.
        kwargs: The other arguments of `ACECalculator`, except for an electric field.
    """

    def __init__(
        self,
        model: ACE | str | os.PathLike[str],
        relax: str | Collection[str] | None = None,
        *,
        fixed_lengths: bool = False,
        tolerance: float = 1e-6,
        max_steps: int = 1000,
        **kwargs: Any,
    ) -> None:
        super().__init__(as_model(model), **kwargs)
        default = [name for name in ARRAYS if name in self.model.inputs]
        self.relax = default if relax is None else [relax] if isinstance(relax, str) else list(relax)
        _require_inputs(self.model, self.relax)
        self.options = fixed_lengths, tolerance, max_steps
        self.implemented_properties += [name for name in self.relax if name not in self.implemented_properties]
        self._owner |= dict.fromkeys(self.relax, 0)
        # These would be taken at fixed moments and charges.
        for name in (
            *self._uncertain,
            *(name for name, p in (self.model.properties | self.model.on_request).items() if p.takes_several_passes),
        ):
            self.implemented_properties.remove(name)

    def _apply(self, field: Field | None) -> None:
        if field is not None:
            raise ValueError("moments and charges cannot be relaxed in an electric_field; use an ACECalculator")

    def _companions(self, model: Model, wanted: Sequence[str]) -> list[str]:
        """Return all properties of one pass, whatever is wanted, since the relaxation is what costs."""
        return super()._companions(model, [name for name, p in model.properties.items() if not p.takes_several_passes])

    def _predict(self, index: int, names: Sequence[str], atoms: Atoms) -> dict[str, np.ndarray]:
        relaxed = _with_total_charge(atoms, self.model) if "charges" in self.relax else atoms.copy()
        _relax(relaxed, self.model, self.relax, *self.options)
        results = super()._predict(index, names, relaxed)
        return results | {name: relaxed.arrays[ARRAYS[name]] for name in self.relax}
