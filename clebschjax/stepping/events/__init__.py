"""Finding events within a step, recording them, and resetting the state."""
