"""Running models from ASE."""
