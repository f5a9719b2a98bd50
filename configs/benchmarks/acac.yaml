# Energies and forces of acetylacetone.
targets: [energy, forces]
properties:
  energy: {weight: 0.15}
model:
  cutoff: 5.0
  channels: 32
  l_max: 3
  layer_radial: 10
descent: {max_epochs: 100, batch_size: 5, valid_fraction: 0.08, weight_decay: 0.0005}
