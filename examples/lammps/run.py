"""Dynamics at 300 K in LAMMPS, with a torchace model, on any number of MPI ranks.

    OMP_NUM_THREADS=1 mpiexec -n 2 python run.py MODEL DATA_FILE ELEMENT...

The elements are those of the data file's atom types, in their order.
"""

import sys

from ase.data import atomic_masses, atomic_numbers
from lammps import lammps
from mpi4py import MPI

from torchace.simulate import attach_to_lammps

model, data, *elements = sys.argv[1:]
lmp = lammps(comm=MPI.COMM_WORLD)
lmp.commands_list(["units metal", "atom_style atomic", f"read_data {data}"])
for kind, symbol in enumerate(elements, start=1):
    lmp.command(f"mass {kind} {atomic_masses[atomic_numbers[symbol]]}")
attach_to_lammps(lmp, model, elements)
lmp.commands_string("""
    timestep 0.0005
    velocity all create 300 1
    fix move all nvt temp 300 300 0.1
    dump frames all custom 4 run.lammpstrj id type xu yu zu
    thermo 100
    run 1000
""")
lmp.close()
