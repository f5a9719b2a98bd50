# Dipole, polarizability and hyperpolarizability of the cation H5O2+.
targets: [dipole, polarizability, beta]
properties:
  beta: {unit: a.u.}
model:
  cutoff: 5.0
  max_degree: [12, 12, 10]
