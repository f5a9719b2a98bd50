# Energies and forces of aspirin, from large layers in under half an hour.
targets: [energy, forces]
properties:
  energy: {weight: 0.15}
model:
  cutoff: 5.0
  channels: 48
  l_max: 3
  hidden_l: 2
  layer_r0: 2.0
  layer_bound: channel
descent: {max_epochs: 180, batch_size: 6, valid_fraction: 0.02, weight_decay: 0.0004}
