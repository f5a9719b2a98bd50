# Quartz with Berry-phase dipoles. The Born charges are the dipole's derivative, and teach it far more than its labels do.
targets: [energy, forces, dipole, polarizability, born_effective_charges]
properties:
  energy: {weight: 0.3}
  born_effective_charges: {weight: 0.4}
  dipole: {weight: 0.04}
  polarizability: {weight: 0.01}
model:
  formal_charges: {Si: 4, O: -2}
  cutoff: 9.0
  r0: 6.0
  channels: 32
  hidden_l: 2
  layer_cutoff: 5.5
  property_degrees:
    polarizability: [16, 10]  # It has few labels, and needs a long range.
descent:
  max_epochs: 50
  batch_size: 1
  valid_fraction: 0.05
  learning_rate: 0.007
  weight_decay: 0.002
  radial_smoothness: 2  # Few Si-O distances lie between the first and the second shell.
