"""The meaning of each of JAX's primitives in a kernel. Importing this registers the rules."""

from clebschjax.backends.rules import (
    control,
    elementwise,
    functions,
    indexing,
    random,
    reductions,
    shapes,
)

__all__ = ["control", "elementwise", "functions", "indexing", "random", "reductions", "shapes"]
