# Liquid water: two layers at short range, and then their last one solved together with the complete basis at long range.
targets: [dipole, polarizability]
properties:
  dipole: {weight: 3}
model:
  cutoff: 7.0
  r0: 1.7
  l_weight: 2.0
  property_degrees:
    dipole: [26, 20]
    polarizability: [22, 19, 11]
  channels: 16
  hidden_l: 2
  layer_cutoff: 4.3
descent: {max_epochs: 30, batch_size: 1, valid_fraction: 0.05, linear_start: false}
