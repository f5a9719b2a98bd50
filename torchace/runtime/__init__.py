"""What every route needs of a model, the way from a structure to its predictions, and the checks on that way."""
