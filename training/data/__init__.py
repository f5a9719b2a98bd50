"""From files to batches: reading frames, finding their labels, and statistics of their geometry."""
