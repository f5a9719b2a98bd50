# Nickel oxide with non-collinear moments on the nickel atoms, all of one length.
targets: [energy, forces, magnetic_forces]
properties:
  # Across the moments the labels are 12 % smaller than the gradient of the energies; see docs/benchmarks.md.
  magnetic_forces: {transverse_weight: 0.3}
model:
  magnetism: noncollinear
  cutoff: 5.5
  max_degree: [11, 10, 8]
