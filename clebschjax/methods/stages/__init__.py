"""Solving the stage equations of a step, and differentiating their solution."""
