"""Equilibria, periodic orbits, their stability and their continuation."""
