# Energies and forces of silicon.
targets: [energy, forces]
properties:
  energy: {weight: 2}
model:
  cutoff: 6.0
  max_degree: [20, 20, 17, 15]
direct: {bound_crystals: true}
