# Energies and forces of molybdenum. In cross-validation, a fuller order 3 did better than adding order 4.
targets: [energy, forces]
properties:
  energy: {weight: 1.5}
model:
  cutoff: 5.2
  max_degree: [20, 20, 19]
direct: {bound_crystals: true}
