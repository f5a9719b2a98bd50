#!/bin/bash
# sbatch job.sbatch MODEL DATA_FILE ELEMENT...
# Submit it from this folder, with the environment active that has torchace and its extra `lammps`.
#SBATCH --job-name=torchace
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

export OMP_NUM_THREADS=1

# The first use compiles the kernels. One short run does that, or else every rank would.
python -c "
import sys, ase.build, torchace
calculator = torchace.ACECalculator(sys.argv[1])
calculator.get_forces(ase.build.bulk(calculator.model.elements[0], 'fcc', a=4.0))
" "$1"

# The wheel's MPICH speaks PMI-2. For a fast interconnect, build LAMMPS and mpi4py against your cluster's own MPI.
srun --mpi=pmi2 python run.py "$@"
