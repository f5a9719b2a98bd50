"""Runs LAMMPS with a model on the ranks that it is started on, and saves what rank 0 gathers. For test_lammps.py."""

import sys

import numpy as np
from ase.io import read
from helpers import ADDED_TERMS
from mpi4py import MPI  # It also loads the MPI library that LAMMPS needs.

from torchace import load
from torchace.simulate import attach_to_lammps


def snapshots(lmp, model, atoms):
    """Of hot atoms that drift across the boundaries, in a cell whose first vector is along x and second in xy."""
    (lx, _, _), (xy, ly, _), (xz, yz, lz) = atoms.cell.array
    style = "charge" if atoms.has("initial_charges") else "atomic"
    lmp.commands_list(["clear", "units metal", f"atom_style {style}", "atom_modify map array"])
    lmp.command("boundary " + " ".join("p" if periodic else "f" for periodic in atoms.pbc))
    lmp.commands_list(["processors * 1 1", f"region box prism 0 {lx} 0 {ly} 0 {lz} {xy} {xz} {yz}", "create_box 2 box"])
    types = [1 if symbol == "O" else 2 for symbol in atoms.symbols]
    lmp.create_atoms(len(atoms), range(1, len(atoms) + 1), types, atoms.get_positions(wrap=True).ravel().tolist())
    attach_to_lammps(lmp, model, elements=["O", "H"])
    lmp.commands_list(["mass * 1e9", "velocity all create 1e10 1", "velocity all set 30 0 0 sum yes units box"])
    lmp.commands_list(["fix move all nve", "compute virial all pressure NULL virial", "compute each all pe/atom"])
    lmp.commands_list(["compute sum all reduce sum c_each", "thermo_style custom pe c_sum c_virial[*]"])
    for steps in (0, 25, 25):
        lmp.command(f"run {steps}")
        thermo = list(lmp.last_thermo().values())
        yield [*thermo, lmp.extract_setting("nlocal"), *lmp.gather_atoms("x", 1, 3), *lmp.gather_atoms("f", 1, 3)]


if __name__ == "__main__":
    import lammps

    instance = lammps.lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    for case in sys.argv[1:]:
        model = load(f"{case}.pt", ADDED_TERMS[case]()) if case in ADDED_TERMS else f"{case}.pt"
        rows = list(snapshots(instance, model, read(f"{case}.xyz")))
        if MPI.COMM_WORLD.rank == 0:
            np.save(case, rows)
    instance.close()
