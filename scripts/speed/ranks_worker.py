"""One timed run of copper in LAMMPS, on the ranks that it is started on. Arguments: MODEL CELLS KELVIN STEPS."""

import json
import sys
from time import perf_counter

import torch
from lammps import lammps
from mpi4py import MPI

from torchace.simulate import attach_to_lammps

model, cells, kelvin, steps = sys.argv[1:]
torch.set_num_threads(1)
lmp = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
lmp.commands_list(["units metal", "lattice fcc 3.63", f"region box block 0 {cells} 0 {cells} 0 {cells}"])
lmp.commands_list(["create_box 1 box", "create_atoms 1 box", "mass 1 63.546", "timestep 0.002"])
lmp.commands_list(["displace_atoms all random 0.087 0.087 0.087 1 units box", f"velocity all create {kelvin} 1"])
attach_to_lammps(lmp, model)
lmp.commands_list(["fix move all nve", f"run {steps}"])
start = perf_counter()
lmp.command(f"run {steps} pre no post no")
result = perf_counter() - start, MPI.COMM_WORLD.allreduce(lmp.extract_setting("nghost"), MPI.MAX)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(result))
