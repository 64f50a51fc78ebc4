"""What a run returns: a solution, its files, and joining it to its continuation."""
