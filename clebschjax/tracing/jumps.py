"""Finding the times at which the signals in a system's functions jump, or have their knots.

A signal leaves marks in the jaxpr, with its argument and its jumps or knots. Where that argument is
a linear function of the time alone, the marks give those times as a function of `args`.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.core.unstable import Equation, Jaxpr, Literal, apply, equations, opened
from clebschjax.tracing.degree import CALLS, degrees
from clebschjax.tracing.traced import Signature, Traced, trace


@jax.jit
def declare_jumps(argument: Array, jumps: Array) -> Array:
    """The argument of a signal, marked with the values of it at which the signal jumps."""
    return argument * 1


@jax.jit
def declare_knots(argument: Array, knots: Array) -> Array:
    """The same, with the edges of all its pieces."""
    return argument * 1


@lru_cache(maxsize=64)
def declared_jumps(
    functions: tuple[Traced, ...], signature: Signature, knots: bool
) -> tuple[Traced | None, bool]:
    """A function for the times of the jumps, or of the `knots`, and whether it misses some.

    It returns an array for each mark, with a row for each entry of the argument.
    """
    is_mark = partial(_is_mark, "declare_knots" if knots else "declare_jumps")
    marked = [function for function in functions if any(map(is_mark, equations(function.jaxpr)))]
    if not marked:
        return None, False

    def marks(*arguments: Any) -> list[Array]:
        found: list[Array] = []
        for function in marked:
            _evaluate(function.jaxpr, *function.operands(*arguments), is_mark=is_mark, found=found)
        return found

    jaxpr = trace(marks, signature, None).jaxpr
    states = range(1, 2 + (signature.x is not None))
    of_state = degrees(jaxpr, [k in states for k in range(len(jaxpr.invars))])
    of_time = degrees(jaxpr, [k == 0 for k in range(len(jaxpr.invars))])
    timed = [k for k in range(0, len(of_time), 2) if of_time[k] and not any(of_state[k : k + 2])]
    linear = [k for k in timed if of_time[k : k + 2] == [1, 0]]
    count = sum(is_mark(x) for function in marked for x in equations(function.jaxpr))
    missed = len(linear) < len(timed) or len(of_time) < 2 * count

    def times(t: Array, *others: Any) -> list[Array]:
        zero, one = jnp.zeros_like(t), jnp.ones_like(t)
        at_zero, slopes = jax.jvp(lambda t: marks(t, *others), (zero,), (one,))
        return [_solved(at_zero[k], at_zero[k + 1], slopes[k]).astype(t.dtype) for k in linear]

    return trace(times, signature, None) if linear else None, missed


def _solved(start: Array, jumps: Array, slope: Array) -> Array:
    """The times at which any entry of start + slope·t meets any of the jumps."""
    start, slope = start.reshape(-1, 1), slope.reshape(-1, 1)
    times = (jumps.reshape(1, -1) - start) / jnp.where(slope == 0, 1, slope)
    return jnp.where(slope == 0, jnp.nan, times)


def _is_mark(name: str, equation: Equation) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == name


def _evaluate(
    jaxpr: Jaxpr, constants: Sequence[Any], *arguments: Any, is_mark: Any, found: list[Array]
) -> None:
    """Run a jaxpr, and add the two operands of each mark to `found`. Loops are not entered."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    for equation in jaxpr.eqns:
        operands = [x.val if isinstance(x, Literal) else values[x] for x in equation.invars]
        if is_mark(equation):
            found.extend(map(jnp.asarray, operands))
        for inner, own in _entered(equation, operands):
            _evaluate(*opened(inner), *own, is_mark=is_mark, found=found)
        values.update(zip(equation.outvars, apply(equation, *operands), strict=True))


def _entered(equation: Equation, operands: list[Any]) -> Iterator[tuple[Jaxpr, list[Any]]]:
    params = equation.params
    if equation.primitive.name in CALLS:
        yield params.get("call_jaxpr") or params["jaxpr"], operands
    elif equation.primitive.name == "cond":
        yield from ((arm, operands[1:]) for arm in params["branches"])
