"""Moving a state back onto the level sets of its invariants."""
