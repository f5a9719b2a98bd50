"""The solvers, each a Lightning module."""
