"""The `xla` back end: `jax.vmap` of the function of one member, which runs anywhere."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax._unstable import Jaxpr, Literal, evaluate, inner_jaxprs, opened
from clebschjax.backends.blocks import count_members

# A CPU works on what fits its caches. Any other device takes as many members as it has room for.
_BLOCK_BYTES, _CPU_BLOCK_BYTES, _CPU_BLOCK_MEMBERS = 2**29, 2**25, 256


def mapped(member: Jaxpr, shared: Sequence[bool], *inputs: Array) -> list[Array]:
    """The results of a jaxpr for each member. Inputs that are not shared have the members first."""
    function = partial(evaluate, member, opened(member)[1])
    if count_members(inputs, shared) == 1:
        alone = (x if same else x[0] for x, same in zip(inputs, shared, strict=True))
        return [x[None] for x in function(*alone)]
    # With the members last, neighbours in memory do the same.
    last = (x if same else jnp.moveaxis(x, 0, -1) for x, same in zip(inputs, shared, strict=True))
    return jax.vmap(function, [None if same else -1 for same in shared])(*last)


def widest_block(each: int, on_cpu: bool) -> int:
    """How many members to run at a time, if each works in so many bytes."""
    fitting = max((_CPU_BLOCK_BYTES if on_cpu else _BLOCK_BYTES) // max(each, 1), 1)
    return min(fitting, _CPU_BLOCK_MEMBERS) if on_cpu else fitting


def working_bytes(closed: Jaxpr) -> int:
    """The most memory that the arrays of a jaxpr take at one time, apart from its arguments."""
    jaxpr = opened(closed)[0]
    alive = {x for x in jaxpr.outvars if not isinstance(x, Literal)}.difference(jaxpr.invars)
    given = {*jaxpr.invars, *jaxpr.constvars}
    size = peak = sum(map(_bytes, alive))
    for equation in reversed(jaxpr.eqns):
        needed = {x for x in equation.invars if not isinstance(x, Literal)} - alive - given
        results = alive.intersection(equation.outvars)
        after, size = size, size + sum(map(_bytes, needed)) - sum(map(_bytes, results))
        peak = max(
            peak, max(after, size) + max(map(working_bytes, inner_jaxprs(equation)), default=0)
        )
        alive |= needed
        alive -= results
    return peak


def _bytes(variable: Any) -> int:
    return getattr(variable.aval, "size", 0) * getattr(
        getattr(variable.aval, "dtype", None), "itemsize", 0
    )
