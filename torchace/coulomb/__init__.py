"""Electrostatics: Coulomb sums of Gaussian charges, and the rules that give a model its charges."""
