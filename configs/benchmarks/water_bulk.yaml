# Dipole and polarizability of cells of liquid water. The dipole needs radial resolution more than many-body terms.
targets: [dipole, polarizability]
model:
  cutoff: 6.0
  r0: 1.6
  l_weight: 2.0
  property_degrees:
    dipole: [24, 20]
    polarizability: [20, 19, 11]
