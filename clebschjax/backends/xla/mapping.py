"""Mapping the function of one member over many: by `vmap`, or by the rules in batching/."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.backends.blocks import WHOLE_VECTORS, count_members
from clebschjax.backends.xla.batching.interpreter import batched
from clebschjax.backends.xla.batching.products import multiplies_matrices
from clebschjax.backends.xla.fusion import without_recomputation
from clebschjax.core.unstable import (
    Equation,
    Jaxpr,
    ShapedArray,
    call,
    equations,
    inner_jaxprs,
    opened,
    variables,
)

# A narrow block spends its time in XLA's calls, and a wide one leaves a CPU's caches: rigid bodies
# take twice as long by 32 or by 2,048 as by 128. The bytes bound the memory of large members.
_BLOCK_BYTES, _CPU_BLOCK_BYTES, _CPU_BLOCK_MEMBERS = 2**29, 2**26, 128


def mapped(member: Jaxpr, shared: Sequence[bool], *inputs: Array) -> list[Array]:
    """The results of a jaxpr for each member. Inputs that are not shared have the members first."""
    function = partial(call, member)
    if count_members(inputs, shared) == 1:
        alone = (x if same else x[0] for x, same in zip(inputs, shared, strict=True))
        return [x[None] for x in function(*alone)]
    # With the members last, neighbours in memory do the same.
    last = (x if same else jnp.moveaxis(x, 0, -1) for x, same in zip(inputs, shared, strict=True))
    return jax.vmap(function, [None if same else -1 for same in shared])(*last)


def side_by_side(member: Jaxpr, shared: Sequence[bool], *inputs: Array) -> list[Array]:
    """The same as `mapped`, with the members last throughout and small products written out."""
    last = (x if same else jnp.moveaxis(x, 0, -1) for x, same in zip(inputs, shared, strict=True))
    results = batched(member, shared, count_members(inputs, shared), *last)
    return [jnp.moveaxis(x, -1, 0) for x in results]


def function_for(
    member: Jaxpr, shared: Sequence[bool], members: int, on_cpu: bool, partitioned: bool
) -> Callable[..., list[Array]]:
    """The function of a block of so many members, whose arrays XLA may split among devices."""
    is_wide = on_cpu or members >= WHOLE_VECTORS
    if partitioned or not is_wide or any(map(_suits_vmap, equations(member))):
        return partial(mapped, member, shared)
    function = partial(side_by_side, member, shared)
    return partial(without_recomputation, function) if on_cpu else function


def _suits_vmap(equation: Equation) -> bool:
    """Large matrices do, and so does a mutable reference, which is mapped with all its uses."""
    has_arrays = all(isinstance(x.aval, ShapedArray) for x in equation.outvars)
    return multiplies_matrices(equation) or not has_arrays


def widest_block(each: int, on_cpu: bool) -> int:
    """How many members to run at a time, if each works in so many bytes."""
    fitting = max((_CPU_BLOCK_BYTES if on_cpu else _BLOCK_BYTES) // max(each, 1), 1)
    fitting -= fitting % WHOLE_VECTORS if fitting > WHOLE_VECTORS else 0
    return min(fitting, _CPU_BLOCK_MEMBERS) if on_cpu else fitting


def working_bytes(closed: Jaxpr) -> int:
    """The most memory that the arrays of a jaxpr take at one time, apart from its arguments."""
    jaxpr = opened(closed)[0]
    alive = set(variables(jaxpr.outvars)).difference(jaxpr.invars)
    given = {*jaxpr.invars, *jaxpr.constvars}
    size = peak = sum(map(_bytes, alive))
    for equation in reversed(jaxpr.eqns):
        needed = set(variables(equation.invars)) - alive - given
        results = alive.intersection(equation.outvars)
        after, size = size, size + sum(map(_bytes, needed)) - sum(map(_bytes, results))
        within = max(map(working_bytes, inner_jaxprs(equation)), default=0)
        peak = max(peak, max(after, size) + within)
        alive |= needed
        alive -= results
    return peak


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return getattr(aval, "size", 0) * getattr(getattr(aval, "dtype", None), "itemsize", 0)
