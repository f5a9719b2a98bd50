"""Infrared and Raman spectra, from normal modes or from a trajectory, and their tables and plots."""
