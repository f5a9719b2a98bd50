# C10H2 and C10H3+, whose charge is spread along a chain that is longer than the cutoff.
targets: [energy, forces, hirshfeld_charges]
properties:
  hirshfeld_charges: {like: charges}
model:
  inputs: [total_charge]
  cutoff: 5.0
  max_degree: [11, 11, 9]
