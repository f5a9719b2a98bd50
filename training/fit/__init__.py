"""Running a fit: its plan, its stages, and Lightning's trainer."""
