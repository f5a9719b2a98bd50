"""Giving LAMMPS its forces from a model, through `fix external`, on any number of MPI ranks."""

import ctypes
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ..io.model_file import as_any_model
from ..model.ace import ACE
from ..model.domain import training_charge
from .calculator import ModelSource
from .ghosts import Ghosts
from .subdomain import Subdomain

__all__ = ["attach_to_lammps"]

FIX = "torchace"
VOIGT = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
"""LAMMPS's order: xx, yy, zz, xy, xz, yz."""

RUNNERS = ("command", "commands_list", "commands_string", "file")
"""The methods of `lammps.lammps` within which a run can happen."""

PER_ATOM_INPUTS = {"charges": ("q_flag", "charge"), "magmoms": ("sp_flag", "spin")}
"""The setting that tells whether LAMMPS has an input, and an atom_style that does."""


def attach_to_lammps(
    lmp: Any, model: ModelSource, elements: Sequence[str] | None = None, total_charge: float | None = None
) -> None:
    """Make a model the potential of all later commands. Every rank must call this.

    It sets `pair_style zero`, which makes LAMMPS keep ghost atoms, and adds `fix torchace all external`. An error of
    the model ends the run, and is raised by the method of `lmp` that started it. On several ranks it ends the job.

    Args:
        lmp: A `lammps.lammps` in metal units that has its box and its atoms.
        model: A short-range `ACE` of the energy, or its path.
        elements: The chemical symbol of each of LAMMPS's atom types. A model of one element needs none.
        total_charge: In e, for a model that depends on it. By default it is that of the training.
    """
    ace = _short_range(model)
    if not lmp.extract_setting("box_exist"):
        raise ValueError("LAMMPS has no box yet; attach the model after read_data or create_box")
    if (units := lmp.extract_global("units")) != "metal":
        raise ValueError(f"LAMMPS has 'units {units}', but a model works in eV and Å; use 'units metal'")
    if lmp.extract_setting("dimension") != 3:
        raise ValueError("LAMMPS has 'dimension 2', but a model works in three")
    symbols = _symbols(ace, elements, lmp.extract_setting("ntypes"))
    _check_inputs(lmp, ace)
    charge = training_charge(ace.metadata) if total_charge is None else total_charge
    callback = _Callback(lmp, ace, symbols, charge)
    if (style := lmp.extract_global("pair_style")) not in (None, "none", "zero"):
        warnings.warn(f"the model takes the place of pair_style {style}", stacklevel=2)

    if earlier := list(takewhile(lambda name: name != FIX, lmp.available_ids("fix"))):
        warnings.warn(
            f"the fixes {', '.join(earlier)} come before the model. Any that acts on the forces, as setforce and shake "
            "do, will miss the model's; define those after attaching it",
            stacklevel=2,
        )

    lmp.commands_list([f"pair_style zero {ace.cutoff} nocoeff", "pair_coeff * *"])
    # With this, the ghosts reach far enough even if the user goes on to add a pair_style of a shorter range.
    lmp.command(f"comm_modify cutoff {ace.cutoff + (lmp.extract_global('neigh_skin') or 2.0)}")
    lmp.commands_list([f"fix {FIX} all external pf/callback 1 1", f"fix_modify {FIX} energy yes virial yes"])
    lmp.set_fix_external_callback(FIX, callback)
    for name in RUNNERS:
        setattr(lmp, name, partial(callback.raising, getattr(type(lmp), name)))


def _short_range(source: ModelSource) -> ACE:
    model = as_any_model(source)
    if not isinstance(model, ACE):
        raise ValueError("LAMMPS can be attached to an ACE, and not to a network of your own; export that to metatomic")
    if "energy" not in model.heads:
        raise ValueError(f"LAMMPS needs a model of the energy, and this one predicts {', '.join(model.properties)}")
    if model.electrostatics:
        raise ValueError(
            "LAMMPS can be attached to short-range models, and this one has electrostatics; use ASE or i-PI"
        )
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


def _check_inputs(lmp: Any, model: ACE) -> None:
    for name in model.inputs.keys() - {"total_charge"}:
        if name not in PER_ATOM_INPUTS:
            raise ValueError(f"the model depends on {name}, which LAMMPS cannot give it")
        setting, style = PER_ATOM_INPUTS[name]
        if lmp.extract_setting(setting) != 1:
            raise ValueError(f"the model depends on {name}, so LAMMPS needs 'atom_style {style}'")
    if "magmoms" in model.inputs:
        warnings.warn("LAMMPS gets no torques from the model; for spin dynamics use `torchace md`", stacklevel=3)


class _Callback:
    """What LAMMPS calls in each step."""

    def __init__(self, lmp: Any, model: ACE, symbols: Sequence[str], total_charge: float) -> None:
        self.lmp, self.model, self.total_charge = lmp, model, total_charge
        self.numbers = np.array([0, *(atomic_numbers[symbol] for symbol in symbols)])
        self.subdomain = Subdomain(model)
        self.ghosts: Ghosts | None = None
        self.error: BaseException | None = None
        self.world = None
        if lmp.extract_setting("world_size") > 1:
            self.world = lmp.get_mpi_comm()
            if self.world is None:
                raise ValueError("LAMMPS on several ranks needs mpi4py; install the extra 'lammps'")

    def __call__(self, _: None, step: int, owned: int, ids: Any, positions: Any, forces: np.ndarray) -> None:
        """An exception cannot pass through LAMMPS, so it ends the run and is kept for `raising`."""
        try:
            self._set_forces(owned, forces)
        except BaseException as error:
            if self.world:  # The other ranks are waiting for this one.
                traceback.print_exc()
                sys.stderr.flush()
                self.world.Abort(1)
            self.error = self.error or error
            forces[:] = 0
            self.lmp.fix_external_set_energy_global(FIX, np.nan)
            self.lmp.force_timeout()

    def raising(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of LAMMPS, and then raise what went wrong in the steps that it took."""
        try:
            return method(self.lmp, *arguments, **options)
        finally:
            error, self.error = self.error, None
            if error:
                self.lmp.command("timer timeout off")
                raise error

    def _set_forces(self, owned: int, forces: np.ndarray) -> None:
        lmp = self.lmp
        if lmp.extract_global("respa_levels"):
            raise ValueError("'run_style respa' would leave out the model's forces; use 'run_style verlet'")
        ghosts = self._current_ghosts(owned)
        is_periodic = any(lmp.extract_box()[5])
        share = self.subdomain(self._cluster(ghosts) if owned else Atoms(), ghosts, is_periodic)
        totals = np.array([share.energies.sum(), *share.virial[VOIGT]])
        if self.world:
            totals = self.world.allreduce(totals)
        if not np.isfinite(totals).all():
            raise ValueError("the energy is not finite")

        if owned:
            forces[:] = share.forces
        lmp.fix_external_set_energy_global(FIX, totals[0])
        lmp.fix_external_set_virial_global(FIX, totals[1:].tolist())
        # The wrappers of these two would copy one number after another. The virials of single atoms are not known,
        # and must not pass for zero.
        unknown = np.full(6, np.nan)
        rows = np.full(owned, unknown.ctypes.data, np.uintp)
        double = ctypes.POINTER(ctypes.c_double)
        lmp.lib.lammps_fix_external_set_energy_peratom(lmp.lmp, FIX.encode(), share.energies.ctypes.data_as(double))
        lmp.lib.lammps_fix_external_set_virial_peratom(
            lmp.lmp, FIX.encode(), rows.ctypes.data_as(ctypes.POINTER(double))
        )

    def _per_atom(self, name: str, *width: int) -> np.ndarray:
        """Of the owned atoms and the ghosts."""
        count = self.lmp.extract_setting("nall")
        if not count:
            return np.zeros((0, *width), int)
        pointer = self.lmp.extract_atom(name)
        return np.ctypeslib.as_array(pointer[0] if width else pointer, (count, *width))

    def _current_ghosts(self, owned: int) -> Ghosts:
        """They change when LAMMPS makes its neighbour lists."""
        ids, last = self._per_atom("id").astype(np.int64), self.ghosts
        if not owned:  # This rank has no use for its ghosts, so no other may wait for their forces.
            ids = ids[:0]
        changed = last is None or last.owned != owned or not np.array_equal(last.ids, ids)
        if self.world:
            changed = self.world.allreduce(int(changed))
        if changed or last is None:
            if not ids.all():
                raise ValueError("the atoms have no ids; leave out 'atom_modify id no'")
            last = self.ghosts = Ghosts(ids, owned, self.world)
        return last

    def _cluster(self, ghosts: Ghosts) -> Atoms:
        cluster = Atoms(self.numbers[self._per_atom("type")], self._per_atom("x", 3))
        # A model sees the total charge as a charge per atom.
        cluster.info["total_charge"] = self.total_charge * len(cluster) / max(self.lmp.get_natoms(), 1)
        if "charges" in self.model.inputs:
            cluster.set_initial_charges(self._per_atom("q"))
            ghosts.spread(cluster.arrays["initial_charges"])
        if "magmoms" in self.model.inputs:
            spins = self._per_atom("sp", 4)
            cluster.arrays["initial_magmoms"] = spins[:, :3] * spins[:, 3:]
            ghosts.spread(cluster.arrays["initial_magmoms"])
        return cluster
