# Nickel oxide with non-collinear moments on the nickel atoms, all of one length.
targets: [energy, forces, magnetic_forces]
properties:
  # Across the moments the labels are 12 % smaller than the gradient of the energies; see docs/benchmarks.md.
  magnetic_forces: {weight: 2, transverse_weight: 0.5}
model:
  magnetism: noncollinear
  cutoff: 5.5
  max_degree: [11, 10]
  inputs:
    # The part of the magnetic forces along the moments needs high powers of the moments more than high orders.
    magmoms: {max_power: [4, 6, 4], weight: 0.5}
