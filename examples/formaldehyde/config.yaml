# The demo. Everything that is not stated here is chosen from the data.
train: train.xyz
test: test.xyz
targets: [dipole, polarizability]
basis:
  size: 1500
