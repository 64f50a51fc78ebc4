"""Reductions: over a member's short axes, and over the members."""

from functools import partial, reduce
from math import isqrt, prod

import jax
import jax.numpy as jnp
from jax import lax

from clebschjax.backends.xla.batching.interpreter import BatchVisit, rule
from clebschjax.backends.xla.batching.values import Batched, Value
from clebschjax.core.unstable import apply
from clebschjax.jaxprs.primitives import POOLING

_OPERATIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

# Written out, a sum joins the loops around it, but each row is an operation to compile. A longer
# axis than the first of these takes two rounds, and more terms than the second are left to XLA.
_FEW_TERMS, _MOST_TERMS = 12, 128
# On a CPU, XLA reduces 32 entries in one call and 33 in three, which doubles a short loop's time.
_AT_ONCE = 32


@rule(*_OPERATIONS)
def _reduce(visit: BatchVisit, x: Batched) -> list[Value]:
    """Written out as operations on whole rows. Many rows take two rounds, which is less code."""
    axes, shape = sorted(visit.params["axes"]), x.array.shape
    lengths, others = [shape[k] for k in axes], [k for k in range(len(shape)) if k not in axes]
    if not 0 < (terms := prod(lengths)) <= _MOST_TERMS:
        return visit.bind(x.array)
    array = x.array
    if max(lengths, default=0) > _FEW_TERMS:
        rows = max(k for k in range(1, isqrt(terms) + 1) if terms % k == 0)
        extent = rows, terms // rows, *(shape[k] for k in others)
        array, axes = lax.reshape(array, extent, (*axes, *others)), [0, 1]
    for done, axis in enumerate(axes):
        array = reduce(_OPERATIONS[visit.name], jnp.unstack(array, axis=axis - done))
    return [Batched(array)]


@rule(*POOLING)
def _pool(visit: BatchVisit, x: Batched) -> list[Value]:
    array, (rows, rest) = x.array, divmod(visit.members, _AT_ONCE)
    if array.dtype == bool and rows <= 8 and not rest:  # Wider blocks run only off a CPU.
        array = reduce(lax.bitwise_or, lax.split(array, [_AT_ONCE] * rows))
    return jax.vmap(partial(apply, visit.equation), out_axes=None)(array)
