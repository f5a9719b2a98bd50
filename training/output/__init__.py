"""What a run leaves and shows: its folder, its report, and the terminal."""
