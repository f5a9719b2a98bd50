"""Running a fit: its stages, Lightning's trainer, and several processes."""
