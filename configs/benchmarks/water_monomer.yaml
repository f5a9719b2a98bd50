# Dipole and three orders of polarizability of one water molecule. The defaults give it the complete basis.
targets: [dipole, polarizability, beta, gamma]
properties:
  beta: {unit: a.u.}
  gamma: {unit: a.u.}
