"""The meaning of each of JAX's primitives in a kernel. Importing this registers the rules."""

from clebschjax.backends.rules import control, elementwise, indexing, reductions, shapes

__all__ = ["control", "elementwise", "indexing", "reductions", "shapes"]
