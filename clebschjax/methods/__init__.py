"""The public methods, and below them the mathematics of one step."""
