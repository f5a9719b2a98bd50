"""The model, its config and its derivatives."""
