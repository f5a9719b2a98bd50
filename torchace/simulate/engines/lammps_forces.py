"""The callback of LAMMPS's `fix external`, which evaluates a model on one rank's atoms and ghosts."""

import ctypes
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from scipy.spatial import KDTree

from ...model.ace import ACE
from ...neighbours import OVERLAP
from .ghosts import Ghosts
from .subdomain import OwnedResults, Subdomain

FIX = "torchace"
VOIGT = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
"""LAMMPS's order: xx, yy, zz, xy, xz, yz."""

DOUBLE_2D = 3
"""LAMMPS's code for an array of rows of floats. It cannot tell by itself that its spins are one."""

FORBIDDEN = 1e30
"""A trial insertion on top of an atom gets this energy, in eV, so that its Boltzmann factor is zero."""


def require_plain(model: ACE) -> None:
    """Refuse a model that computes anything other than what the kernels do."""
    if model.is_customised:
        raise ValueError(
            "LAMMPS runs the compiled kernels, which would skip this model's hooks or the methods of its subclass; "
            "export it to metatomic"
        )


class ForceCallback:
    """What LAMMPS calls in each step, and for each trial move of Monte Carlo.

    Attributes:
        error: What went wrong in the model, until the `LammpsGuard` raises it.
        is_guarded: Whether the running command has come through the `LammpsGuard`.
        gives_atomic_virials: Whether a compute needs the virial of each atom, which takes twelve more evaluations.
        tries_insertions: Whether a fix tries atoms at random places, so that an overlap is no mistake.
        is_under_way: Whether the running command has had its first evaluation, which is never a trial.
    """

    def __init__(self, lmp: Any, model: ACE, symbols: Sequence[str], total_charge: float) -> None:
        self.lmp, self.model, self.total_charge = lmp, model, total_charge
        self.numbers = np.array([0, *(atomic_numbers[symbol] for symbol in symbols)])
        self.is_magnetic = "magmoms" in model.inputs
        self.subdomain = Subdomain(model)
        self.ghosts: Ghosts | None = None
        self.error: BaseException | None = None
        self.is_guarded = self.gives_atomic_virials = self.tries_insertions = self.is_under_way = False
        self.world = None
        if lmp.extract_setting("world_size") > 1:
            self.world = lmp.get_mpi_comm()
            if self.world is None:
                raise ValueError("LAMMPS on several ranks needs mpi4py; install the extra 'lammps'")

    def __call__(self, _: None, step: int, owned: int, ids: Any, positions: Any, forces: np.ndarray) -> None:
        """Set the forces. An exception cannot pass through LAMMPS, so it ends the run and is kept as `error`."""
        try:
            if owned:
                forces[:] = 0
            if self.error and self.is_guarded:  # LAMMPS finishes its step, which may hold many more trial moves.
                return
            if not self.is_guarded:
                warnings.warn(
                    "this run was not started by a method of the lammps object that the model is attached to, so "
                    "nothing has checked that its fixes and computes can see the model",
                    stacklevel=1,
                )
            self._evaluate(owned, forces)
        except BaseException as error:
            if self.world or not self.is_guarded:
                traceback.print_exc()
                sys.stderr.flush()
            if self.world:  # The other ranks are waiting for this one.
                self.world.Abort(1)
            self.error = self.error or error
            self.lmp.fix_external_set_energy_global(FIX, np.nan)
            self.lmp.force_timeout()

    def _evaluate(self, owned: int, forces: np.ndarray) -> None:
        # To try a deletion, Monte Carlo leaves the atom where it is and takes it out of all groups, even "all".
        is_present = (self._per_atom("mask") & 1).astype(bool)
        own = np.flatnonzero(is_present[:owned])
        # A rank without atoms has no use for its ghosts, so no other may wait for their forces.
        rows = np.flatnonzero(is_present) if len(own) else own
        if self.tries_insertions and self.is_under_way and self._has_overlap(rows):
            self.lmp.fix_external_set_energy_global(FIX, FORBIDDEN)
            return
        self.is_under_way = True
        ghosts = self._current_ghosts(self._per_atom("id")[rows].astype(np.int64), len(own))
        is_periodic = any(self.lmp.extract_box()[5])
        share = self.subdomain(self._cluster(rows, ghosts), ghosts, is_periodic, self.gives_atomic_virials)
        totals = self.summed(np.array([share.energies.sum(), *share.virial[VOIGT]]))
        if not np.isfinite(totals).all():
            raise ValueError("the energy is not finite")

        self.lmp.fix_external_set_energy_global(FIX, totals[0])
        self.lmp.fix_external_set_virial_global(FIX, totals[1:].tolist())
        self._set_per_atom(share, own, owned)
        if len(own):
            forces[own] = share.forces

    def _has_overlap(self, rows: np.ndarray) -> bool:
        """Return whether any rank has two atoms that are too close for the model."""
        tree = KDTree(self._per_atom("x", 3)[rows], balanced_tree=False)
        return bool(self.summed(len(tree.query_pairs(OVERLAP))))

    def summed(self, value: Any) -> Any:
        """Return the sum of a value over the ranks."""
        return self.world.allreduce(value) if self.world else value

    def positions(self) -> np.ndarray:
        """Return the positions of this rank's atoms, in the order of their ids."""
        owned = self.lmp.extract_setting("nlocal")
        return self._per_atom("x", 3)[self._per_atom("id")[:owned].argsort()]

    def _set_per_atom(self, share: OwnedResults, own: np.ndarray, owned: int) -> None:
        """Hand over the atoms' energies and virials. LAMMPS's own wrappers would copy one number after another."""
        energies = np.zeros(owned)
        energies[own] = share.energies
        virials = np.full((owned, 6), np.nan)  # Those that are not known must not pass for zero.
        if share.atomic_virials is not None:
            virials[own] = share.atomic_virials[:, VOIGT[0], VOIGT[1]]
        rows = (virials.ctypes.data + virials.strides[0] * np.arange(owned)).astype(np.uintp)
        double, lmp = ctypes.POINTER(ctypes.c_double), self.lmp
        lmp.lib.lammps_fix_external_set_energy_peratom(lmp.lmp, FIX.encode(), energies.ctypes.data_as(double))
        lmp.lib.lammps_fix_external_set_virial_peratom(
            lmp.lmp, FIX.encode(), rows.ctypes.data_as(ctypes.POINTER(double))
        )

    def _per_atom(self, name: str, *width: int) -> np.ndarray:
        """Return LAMMPS's own array of a property of the owned atoms and the ghosts."""
        count = self.lmp.extract_setting("nall")
        if not count:
            return np.zeros((0, *width), int)
        pointer = self.lmp.extract_atom(name, DOUBLE_2D) if width else self.lmp.extract_atom(name)
        return np.ctypeslib.as_array(pointer[0] if width else pointer, (count, *width))

    def _current_ghosts(self, ids: np.ndarray, owned: int) -> Ghosts:
        """Return the ghosts of these atoms, which change when LAMMPS makes its neighbour lists."""
        last = self.ghosts
        changed = last is None or last.owned != owned or not np.array_equal(last.ids, ids)
        if self.summed(int(changed)) or last is None:
            if not ids.all():
                raise ValueError("the atoms have no ids; leave out 'atom_modify id no'")
            last = self.ghosts = Ghosts(ids, owned, self.world)
        return last

    def _cluster(self, rows: np.ndarray, ghosts: Ghosts) -> Atoms:
        """Return these rows of LAMMPS's atoms as a structure without a cell, with the inputs that the model needs."""
        cluster = Atoms(self.numbers[self._per_atom("type")[rows]], self._per_atom("x", 3)[rows])
        if "total_charge" in self.model.inputs:  # A model sees it as a charge per atom.
            cluster.info["total_charge"] = self.total_charge * len(cluster) / max(self.summed(ghosts.owned), 1)
        if "charges" in self.model.inputs:
            cluster.arrays["initial_charges"] = self._per_atom("q")[rows].astype(float)
            ghosts.spread(cluster.arrays["initial_charges"])
        if self.is_magnetic:
            spins = self._per_atom("sp", 4)[rows].astype(float)
            cluster.arrays["initial_magmoms"] = spins[:, :3] * spins[:, 3:]
            ghosts.spread(cluster.arrays["initial_magmoms"])
        return cluster
