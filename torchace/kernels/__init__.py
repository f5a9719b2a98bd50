"""The tuned CPU path: Numba kernels, each of which has a twin in plain torch."""
