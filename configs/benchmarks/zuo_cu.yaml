# Energies and forces of copper.
targets: [energy, forces]
properties:
  energy: {weight: 5}
model:
  cutoff: 5.0
  max_degree: [20, 18, 15, 13]
direct: {bound_crystals: true}
