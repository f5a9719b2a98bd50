"""Molecular and spin dynamics on ASE's integrators, with guards, as `torchace md` and `learn` run them."""
