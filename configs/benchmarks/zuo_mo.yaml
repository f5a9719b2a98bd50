# Energies and forces of molybdenum.
targets: [energy, forces]
model:
  cutoff: 5.2
  max_degree: [20, 20, 17, 14]
