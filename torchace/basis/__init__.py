"""Choosing and coupling the product basis. Runs when a model is built; its results are saved as tables."""
