"""Keeping LAPACK from hanging a process that has several CPU devices.

A call on a stack of matrices shares them among XLA's threads and waits for those. When each thread
is in such a call, for one device or another, none is left to do the work. A call on one matrix
does its work itself.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from clebschjax.core.unstable import Equation, Jaxpr, apply, call, equations, substituted
from clebschjax.jaxprs.primitives import LAPACK


def may_deadlock(member: Jaxpr) -> bool:
    several = jax.local_device_count("cpu") > 1
    return several and any(x.primitive.name in LAPACK for x in equations(member))


def matrix_by_matrix(function: Callable[..., list[Array]], *inputs: Array) -> list[Array]:
    """Call a function, with a loop in place of each of its calls on a stack of matrices."""
    return call(substituted(jax.make_jaxpr(function)(*inputs), _looped), *inputs)


def _looped(equation: Equation) -> Callable[..., Any] | None:
    if equation.primitive.name not in LAPACK:
        return None

    def loop(*arrays: Array) -> list[Array]:
        if max(x.ndim for x in arrays) == 2:
            return list(apply(equation, *arrays))
        return lax.map(lambda rows: loop(*rows), arrays)

    return loop
