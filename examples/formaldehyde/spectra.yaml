# All that infrared and Raman spectra need, in one model.
train: train.xyz
test: test.xyz
targets: [energy, forces, dipole, polarizability]
model:
  max_degree: [10, 9, 6]
