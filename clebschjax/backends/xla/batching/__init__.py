"""`vmap` for a function of one member, in the form that XLA runs fastest.

The members lie along the last axis of every array, through every loop, so that each of XLA's loops
is over neighbours in memory. Small products and sums are written out, since XLA would make a call
of each.
"""

from clebschjax.backends.xla.batching import (  # noqa: F401
    arrays,
    control,
    indexing,
    products,
    reductions,
    sparse,
)
