# Forces, dipoles and atomic charges of dipeptides, from one set of layers.
targets: [energy, forces, dipole, mbis_charges]
properties:
  energy: {weight: 0.3}
  dipole: {weight: 0.05}
  mbis_charges: {like: charges, weight: 0.3}
model:
  cutoff: 4.5
  channels: 32
  l_max: 3
  layer_radial: 10
descent: {max_epochs: 60, batch_size: 4, valid_fraction: 0.05, weight_decay: 0.01}
