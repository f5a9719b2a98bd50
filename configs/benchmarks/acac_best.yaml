# Energies and forces of acetylacetone, as accurate as half an hour allows.
targets: [energy, forces]
properties:
  energy: {weight: 0.2}
model:
  cutoff: 5.0
  channels: 64
  layers: 3
  l_max: 3
  layer_r0: 2.0
  layer_bound: channel
descent: {max_epochs: 540, batch_size: 5, valid_fraction: 0.01, weight_decay: 0.0003}
