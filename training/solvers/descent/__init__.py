"""The solvers that take steps: Adam, L-BFGS and SOAP."""
