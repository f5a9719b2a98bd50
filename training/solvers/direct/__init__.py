"""The direct solver: Bayesian least squares for all that a model is linear in."""
