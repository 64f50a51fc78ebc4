"""Functions that JAX cannot differentiate in forward mode, which Newton's iteration needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.core.derivatives import nonzero, restricted
from clebschjax.jaxprs.primitives import CUSTOM
from clebschjax.tracing.traced import Signature, Traced, trace


def with_tangent(function: Traced, signature: Signature) -> tuple[Traced, str | None]:
    """The function with a forward-mode derivative, and the reason if that is only an estimate.

    Its key covers that derivative, which a custom rule may have taken from anywhere.
    """
    if not function.has(*CUSTOM):
        return function, None

    def keyed(candidate: Callable[..., Any]) -> Traced:
        slope = trace(partial(_along_itself, candidate), signature, None)
        # JAX traces the forward mode of a `custom_vjp` function, and refuses it only later.
        if slope.has("custom_lin", "call_hi_primitive_linearized"):
            raise TypeError("A custom_vjp function has no forward mode.")
        return replace(trace(candidate, signature, None), key=(function.key, slope.key))

    for candidate in function, _with_rule(_by_transposing, function):
        try:
            return keyed(candidate), None
        except (TypeError, ValueError, NotImplementedError) as error:
            reason = str(error).splitlines()[0]
    return keyed(_with_rule(_by_differences, function)), reason


def _along_itself(function: Callable[..., Any], t: Array, mu: Array, x: Any, inputs: Any) -> Any:
    return jax.jvp(lambda *state: function(*state, inputs), (t, mu, x), (t, mu, x))[1]


def _with_rule(rule: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """The function, whose tangent is rule(function of the moving leaves, those leaves, changes)."""
    wrapped: Any = jax.custom_jvp(lambda *arguments: function(*arguments))

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        changes = nonzero(tangents)
        moving, point = restricted(lambda x: function(*x), primals, list(changes))
        return wrapped(*primals), rule(moving, point, list(changes.values()))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _by_transposing(function: Callable[..., Any], point: list[Array], changes: list[Array]) -> Any:
    """The exact tangent of a function that has a reverse mode."""
    value, pull_back = jax.vjp(function, point)
    return jax.linear_transpose(pull_back, value)((changes,))[0]


def _by_differences(function: Callable[..., Any], point: list[Array], changes: list[Array]) -> Any:
    """A central difference, which is good enough for Newton's iteration and for nothing else."""
    size, speed = (sum(jnp.abs(x).sum() for x in arrays) for arrays in (point, changes))
    # This balances the truncation, of order step², against the rounding, of order eps / step.
    step = jnp.finfo(changes[0].dtype).eps ** (1 / 3) * jnp.where(size > 0, size, 1)
    step /= jnp.where(speed > 0, speed, 1)
    above, below = (
        function(
            [x + (sign * step).astype(x.dtype) * v for x, v in zip(point, changes, strict=True)]
        )
        for sign in (1, -1)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * step).astype(a.dtype), above, below)
