# Quartz with Berry-phase dipoles. The Born charges are the dipole's derivative, and teach it far more than its labels do.
# Layers err less on usual frames, but far more where a bond breaks.
targets: [energy, forces, dipole, polarizability, born_effective_charges]
model:
  formal_charges: {Si: 4, O: -2}
  cutoff: 8.7
  r0: 5.0
  property_degrees:
    energy: [16, 15, 13]
    dipole: [13, 12, 8.5]
    polarizability: [16, 10]  # It has few labels, and needs a long range.
