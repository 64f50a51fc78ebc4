"""Reproducing the paper's numerical experiments."""
