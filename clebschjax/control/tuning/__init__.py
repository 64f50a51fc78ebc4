"""The parts of `tune`: its objective, the optimizers that it drives, and constraints."""
