"""The private interfaces of torch and ASE that we use, each in one place. Numba's are in `kernels.numba_internals`."""
