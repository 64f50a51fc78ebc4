"""The meaning of each of JAX's primitives in a kernel. Importing this registers the rules."""

from clebschjax.backends.compiler.rules import (  # noqa: F401
    control,
    elementwise,
    functions,
    indexing,
    linalg,
    ordering,
    products,
    random,
    reductions,
    shapes,
)
