# Energies and forces of two molecules, charged or polar, at distances beyond the cutoff.
targets: [energy, forces]
model:
  cutoff: 5.0
  electrostatics: learned
basis: {size: 1000}
