# Shielding tensors of silicon in silicates of many elements. With 1,100 labelled atoms, a small complete basis in which
# the cations are one group did better in cross-validation than layers, a third order or a basis of all elements.
targets: [shielding]
properties:
  shielding: {unit: ppm, frame_error: 2}
model:
  cutoff: 5.8
  radial: bessel
  l_weight: 0.5
  max_degree: [12, 10.5]
  element_groups: [Li-Be-Na-Mg-K-Ca-Rb-Sr-Cs-Ba]  # All alkali and alkaline earth metals, seen in training or not.
