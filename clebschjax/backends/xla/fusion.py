"""Keeping XLA from computing an array anew in every loop that reads it.

On a CPU, XLA makes one loop for each array that it stores, and copies into that loop all the
arithmetic that leads up to it. Where the arithmetic of a step branches and joins, it is so compiled
and run many times over. This finds the arrays that are worth storing, and has them stored.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from math import inf, prod
from typing import Any

import jax
from jax import Array, lax

from clebschjax.core.unstable import BARRIERS_STOP_FUSION, Jaxpr, call, followed, variables
from clebschjax.jaxprs.primitives import ELEMENTWISE, MOVES

Reads = dict[Hashable, float]
"""For each place in a loop that needs an array, how often it needs each entry."""

_JOINS = frozenset({"concatenate", "stack"})
_MOVES = MOVES - _JOINS - {"tile"} | {"dynamic_slice"}
_FREE = _MOVES | {"stop_gradient", "convert_element_type"}
_FUSED = _MOVES | _JOINS | ELEMENTWISE
# To store an array costs about as much as so many operations on it, and so many on one row.
_STORING, _CALLING = 6, 30
# LLVM moves arithmetic on so few numbers out of a loop.
_FEW = 8
# A call is taken to read each operand so often, which is enough to have a costly one stored.
_READS_IN_A_CALL = 9


def without_recomputation(function: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
    """Call a function, with the arrays stored that would cost more to compute again."""
    return call(followed(jax.make_jaxpr(function)(*inputs), _worth_storing, _stored), *inputs)


def _stored(x: Array) -> Array:
    """The identity, whose result XLA keeps in memory.

    Where a barrier does not do that, a division by one does. XLA takes it to be too costly to fuse
    into a broadcast, and finds only afterwards that neither is needed.
    """
    if BARRIERS_STOP_FUSION:
        return lax.optimization_barrier(x)
    quotient = lax.div(*lax.optimization_barrier((x, lax.full_like(x, 1))))
    twice = lax.optimization_barrier(lax.broadcast(quotient, [2]))
    return lax.index_in_dim(twice, 0, keepdims=False)


def _worth_storing(jaxpr: Jaxpr) -> set[Any]:
    repeats, stored = _repeats(jaxpr), set()
    operations: dict[Any, set[Any]] = {}
    for equation in jaxpr.eqns:
        name, result = equation.primitive.name, equation.outvars
        if name in _FUSED:
            needed = set().union(*(operations.get(x, ()) for x in variables(equation.invars)))
            needed.update(() if name in _FREE else result)
            for x in result:
                price = _STORING + _CALLING / max(prod(x.aval.shape[:-1]), 1)
                if len(needed) * repeats.get(x, 0) > price:
                    stored.add(x)
                else:
                    operations[x] = needed
        else:
            stored.update(x for x in result if x in repeats)
    return stored


def _repeats(jaxpr: Jaxpr) -> dict[Any, float]:
    """How many times too often each array would be computed, if those after it were stored."""
    reads: dict[Any, Reads] = defaultdict(dict)
    reads.update({x: {x: 1} for x in variables(jaxpr.outvars)})
    repeats: dict[Any, float] = {}

    def own_reads(equation: Any, x: Any) -> Reads:
        name = equation.primitive.name
        if name in _MOVES:
            size = equation.invars[0].aval.size
            reuse = x.aval.size / size if name == "broadcast_in_dim" and size > _FEW else 1
            return {(x, place): count * reuse for place, count in reads[x].items()}
        # To run an operation again is less dear than to compile it again.
        excess = sum(count**0.5 for count in reads[x].values()) - 1
        if (name in _JOINS or name == "jit") and reads[x].keys() - {x}:
            # A loop that reads a concatenation branches. And what a call computes is not seen here.
            excess = inf
        if excess > 0 and name not in _FREE and _can_be_stored(x.aval):
            repeats[x] = excess
            return {x: 1}
        return reads[x]

    for equation in reversed(jaxpr.eqns):
        name, wanted = equation.primitive.name, dict[Hashable, float]()
        for x in equation.outvars if name in _FUSED or name == "jit" else ():
            wanted |= own_reads(equation, x)
        for k, x in enumerate(variables(equation.invars)):
            if name in _JOINS:
                reads[x] |= {(k, place): count for place, count in wanted.items()}
            elif name == "jit":
                reads[x][x, "call"] = _READS_IN_A_CALL
            else:
                reads[x] |= wanted if name in _FUSED else {x: 1}
    return repeats


def _can_be_stored(aval: Any) -> bool:
    return getattr(getattr(aval, "dtype", None), "kind", "") in ("f", "i") and aval.size > 1
