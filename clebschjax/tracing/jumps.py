"""Finding the times at which the signals in a system's functions jump, or have their knots.

A signal leaves marks in the jaxpr, with its argument and its jumps or knots. Where that argument is
a linear function of the time alone, the marks give those times as a function of `args`.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.core.unstable import Equation, equations
from clebschjax.jaxprs.interpreter import Interpreter, Visit
from clebschjax.jaxprs.primitives import CALLS
from clebschjax.tracing.degree import degrees
from clebschjax.tracing.traced import Signature, Traced, trace


@jax.jit
def declare_jumps(argument: Array, jumps: Array) -> Array:
    """The argument of a signal, marked with the values of it at which the signal jumps."""
    return argument * 1


@jax.jit
def declare_knots(argument: Array, knots: Array) -> Array:
    """The same, with the edges of all its pieces."""
    return argument * 1


@lru_cache(maxsize=64)  # Each entry holds jaxprs, and a miss only traces again.
def declared_jumps(
    functions: tuple[Traced, ...], signature: Signature, knots: bool
) -> tuple[Traced | None, bool]:
    """A function for the times of the jumps, or of the `knots`, and whether it misses some.

    It returns an array for each mark, with a row for each entry of the argument.
    """
    name = "declare_knots" if knots else "declare_jumps"
    counts = [sum(_is_mark(name, x) for x in equations(function.jaxpr)) for function in functions]
    if not any(counts):
        return None, False

    def marks(*arguments: Any) -> list[Array]:
        search = _Marks(name)
        for function in compress(functions, counts):
            constants, *operands = function.operands(*arguments)
            search.run(function.jaxpr, operands, constants=constants)
        return search.found

    jaxpr = trace(marks, signature, None).jaxpr
    states = range(1, 2 + (signature.x is not None))
    of_state = degrees(jaxpr, [k in states for k in range(len(jaxpr.invars))])
    of_time = degrees(jaxpr, [k == 0 for k in range(len(jaxpr.invars))])
    timed = [k for k in range(0, len(of_time), 2) if of_time[k] and not any(of_state[k : k + 2])]
    linear = [k for k in timed if of_time[k : k + 2] == [1, 0]]
    missed = len(linear) < len(timed) or len(of_time) < 2 * sum(counts)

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


class _Marks(Interpreter):
    """An evaluation that adds the two operands of each mark to `found`. Loops are not entered."""

    def __init__(self, name: str) -> None:
        self._name, self.found = name, list[Array]()

    def results(self, visit: Visit, operands: list[Any]) -> Sequence[Any]:
        if _is_mark(self._name, visit.equation):
            self.found.extend(map(jnp.asarray, operands))
        elif visit.name in CALLS:
            # Only to search it. The results come from the call itself, with its own derivative.
            visit.enter(operands)
        elif visit.name == "cond":
            for branch in visit.params["branches"]:
                visit.run(branch, operands[1:])
        return super().results(visit, operands)
