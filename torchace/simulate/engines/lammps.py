"""Giving LAMMPS its forces from a model, through `fix external`, on any number of MPI ranks."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from ...io.model_file import as_any_model, require_ace
from ...model.ace import ACE
from ...runtime.domain import training_charge
from ...runtime.probes import keeps_within_cutoff
from ..models import ModelSource
from .lammps_forces import DOUBLE_2D, ForceCallback, require_plain
from .lammps_guard import WATCHED, LammpsGuard
from .lammps_script import Script

__all__ = ["attach_to_lammps"]

RUNNERS = ("command", "commands_list", "commands_string", "file")
"""The methods through which `lammps.lammps` takes commands."""


def attach_to_lammps(
    lmp: Any, model: ModelSource, elements: Sequence[str] | None = None, total_charge: float | None = None
) -> None:
    """Make a model the potential of all later commands. Every rank must call this.

    It sets `pair_style zero`, which makes LAMMPS keep ghost atoms, and adds `fix torchace all external`. From then on
    the methods of `lmp` that take commands raise a `ValueError` instead of starting a run with a fix or a compute that
    cannot see the model. They also raise an error of the model, which ends the run, and on several ranks the job.

    Args:
        lmp: A `lammps.lammps` in metal units that has its box and its atoms.
        model: An `ACE` of the energy whose terms all have a finite cutoff, or its path.
        elements: The chemical symbol of each of LAMMPS's atom types. A model of one element needs none.
        total_charge: The system's charge in e, for a model that depends on it. By default it is that of the training.
    """
    ace = _short_range(model)
    if not lmp.extract_setting("box_exist"):
        raise ValueError("LAMMPS has no box yet; attach the model after read_data or create_box")
    if (units := lmp.extract_global("units")) != "metal":
        raise ValueError(f"LAMMPS has 'units {units}', but a model works in eV and Å; use 'units metal'")
    if lmp.extract_setting("dimension") != 3:
        raise ValueError("LAMMPS has 'dimension 2', but a model works in three")
    symbols = _symbols(ace, elements, lmp.extract_setting("ntypes"))
    charge = training_charge(ace.metadata) if total_charge is None else total_charge
    callback = ForceCallback(lmp, ace, symbols, charge)
    _check_inputs(lmp, ace, callback)
    if (style := lmp.extract_global("pair_style")) not in (None, "none", "zero"):
        warnings.warn(f"the model takes the place of pair_style {style}", stacklevel=2)

    guard = LammpsGuard(callback)
    guard.install()
    script = Script(lmp, callback.world, WATCHED, guard.obey)
    for name in RUNNERS:
        setattr(lmp, name, getattr(script, name))


def _short_range(source: ModelSource) -> ACE:
    """Return the model, if LAMMPS can divide its energy between the ranks."""
    refusal = "LAMMPS can be attached to an ACE, and not to a network of your own; export that to metatomic"
    model = require_ace(as_any_model(source), refusal)
    if "energy" not in model.heads:
        raise ValueError(f"LAMMPS needs a model of the energy, and this one predicts {', '.join(model.properties)}")
    for term in model.terms[1:]:
        name = "electrostatics" if term is model.long_range else type(term).__name__
        if term.cutoff == math.inf:
            raise ValueError(
                f"LAMMPS can be attached to short-range models, and this one has {name}, whose cutoff is infinite; "
                "use ASE or i-PI"
            )
        if not keeps_within_cutoff(term, model):
            raise ValueError(
                f"LAMMPS needs the 'energies' of atoms, each of which depends only on the atoms within its term's "
                f"cutoff, and {name} does not keep to its {term.cutoff:g} Å; raise that, or use ASE or i-PI"
            )
    require_plain(model)
    if not model.fused.is_usable:
        raise ValueError("LAMMPS needs the compiled kernels, so the model must be on the CPU, with the backend 'numba'")
    return model


def _symbols(model: ACE, elements: Sequence[str] | None, types: int) -> list[str]:
    if elements is None and len(model.elements) == 1:
        elements = model.elements * types
    if elements is None or isinstance(elements, str) or len(elements) != types:
        raise ValueError(f"elements is {elements!r}; expected a list with a symbol for each of LAMMPS's {types} types")
    if unknown := set(elements) - set(model.elements):
        raise ValueError(f"elements has {unknown.pop()!r}, but the model only knows {', '.join(model.elements)}")
    return list(elements)


def _check_inputs(lmp: Any, model: ACE, callback: ForceCallback) -> None:
    if others := model.inputs.keys() - {"total_charge", "charges", "magmoms"}:
        raise ValueError(f"the model depends on {min(others)}, which LAMMPS cannot give it")
    if "charges" in model.inputs and lmp.extract_setting("q_flag") != 1:
        raise ValueError("the model depends on charges, so LAMMPS needs 'atom_style charge'")
    if "magmoms" in model.inputs:
        # No setting tells of spins in a hybrid style, and their array exists only on the ranks that have atoms.
        has_spins = lmp.extract_global("atom_style") == "spin" or bool(lmp.extract_atom("sp", DOUBLE_2D))
        if not callback.summed(int(has_spins)):
            raise ValueError("the model depends on magmoms, so LAMMPS needs 'atom_style spin', and its atoms")
