"""Giving forces to other programs that move the atoms: LAMMPS and i-PI."""
