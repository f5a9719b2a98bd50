"""Fitting the charges of a model with electrostatics, before the rest of it."""
