"""Continuation in a parameter."""
