"""Sparse multilinear operations, each as a Numba kernel for the CPU and as its twin in plain torch."""
