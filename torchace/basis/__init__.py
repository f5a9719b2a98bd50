"""Choosing and coupling the product basis. This runs when a model is built, and its results are saved as tables."""
