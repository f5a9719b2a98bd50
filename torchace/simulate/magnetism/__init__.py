"""Moments and charges as variables: their relaxation, spin dynamics, and the constants of spin Hamiltonians."""
