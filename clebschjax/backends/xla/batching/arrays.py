"""Operations that act on each entry, or that only move entries."""

import numpy as np
from jax import lax

from clebschjax.backends.xla.batching.interpreter import BatchVisit, rule
from clebschjax.backends.xla.batching.values import Batched, Value, varies
from clebschjax.jaxprs.primitives import ELEMENTWISE


@rule(*ELEMENTWISE - {"add_any"})
def _elementwise(visit: BatchVisit, *operands: Value) -> list[Value]:
    # Most primitives broadcast a scalar themselves.
    shape, is_strict = visit.shape, visit.name in ("select_n", "clamp", "threefry2x32")
    return visit.bind(
        *(visit.spread(x, shape) if is_strict or varies(x) or np.ndim(x) else x for x in operands)
    )


@rule("bitcast_convert_type")
def _bitcast(visit: BatchVisit, x: Batched) -> list[Value] | None:
    return visit.bind(x.array) if visit.shape == x.array.shape[:-1] else None


@rule("rev", "squeeze", "split", "unstack", "concatenate", "stack")
def _along_own_axes(visit: BatchVisit, *operands: Value) -> list[Value]:
    return visit.bind(*map(visit.spread, operands))


@rule("broadcast_in_dim")
def _broadcast(visit: BatchVisit, x: Batched) -> list[Value]:
    shape, axes = visit.shape, visit.params["broadcast_dimensions"]
    return [Batched(lax.broadcast_in_dim(x.array, (*shape, visit.members), (*axes, len(shape))))]


@rule("reshape")
def _reshape(visit: BatchVisit, x: Batched) -> list[Value]:
    order = visit.params["dimensions"]
    order = None if order is None else (*order, len(order))
    return [Batched(lax.reshape(x.array, (*visit.shape, visit.members), order))]


@rule("transpose")
def _transpose(visit: BatchVisit, x: Batched) -> list[Value]:
    order = visit.params["permutation"]
    return visit.bind(x.array, permutation=(*order, len(order)))


@rule("slice")
def _slice(visit: BatchVisit, x: Batched) -> list[Value]:
    starts, limits = visit.params["start_indices"], visit.params["limit_indices"]
    strides = None if visit.params["strides"] is None else (*visit.params["strides"], 1)
    return [Batched(lax.slice(x.array, (*starts, 0), (*limits, visit.members), strides))]
