# Dipole and three orders of polarizability of one water molecule. An atom has two neighbours, so order 2 is complete.
targets: [dipole, polarizability, beta, gamma]
properties:
  beta: {unit: a.u.}
  gamma: {unit: a.u.}
model:
  cutoff: 5.0
  max_degree: [14, 14]
