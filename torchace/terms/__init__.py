"""The terms whose sum is a model: ours, and what a user's own must be."""
