# Liquid water: the complete basis at long range, and two layers at short range for what it leaves.
targets: [dipole, polarizability]
model:
  cutoff: 7.0
  r0: 1.7
  l_weight: 2.0
  property_degrees:
    dipole: [26, 20]
    polarizability: [22, 19, 11]
  channels: 16
  hidden_l: 2
  layer_cutoff: 4.0
direct: {robust_passes: 1}
descent: {max_epochs: 12, batch_size: 1, valid_fraction: 0.05, weight_decay: 0.01}
