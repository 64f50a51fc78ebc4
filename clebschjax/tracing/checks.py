"""Checking what the functions of a user return, and what else they do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.core.arrays import real_array, vector
from clebschjax.core.settings import own_settings
from clebschjax.tracing.arguments import XLayout
from clebschjax.tracing.traced import Traced


def without_effects(function: Traced, name: str) -> Traced:
    """A solver calls a function many times and in no order, and its loops hide every check."""
    kinds = {type(effect).__name__ for effect in function.jaxpr.effects}
    if function.has("check"):
        raise ValueError(
            f"{name} contains a check of checkify, which a run cannot honour: its iterations try "
            "states that it never takes. Check the saved states, or stop the run with stop=."
        )
    if refused := sorted(kinds - {"DebugEffect", "NamedAxisEffect"}):
        raise ValueError(
            f"{name} must be a pure function, but has the effect {refused[0]}. A run calls it many "
            "times for each step, in no order. jax.debug.print works without ordered=True."
        )
    return function


def checked_saved(values: Any, dtype: np.dtype) -> list[Array]:
    """Integers and booleans are saved as floats, so that they can be NaN after a failure."""
    if not (leaves := jax.tree.leaves(values)):
        raise ValueError(f"save_fn must return at least one array, got {values!r}.")
    with own_settings():
        return [x.astype(jnp.result_type(x, dtype)) for x in map(jnp.asarray, leaves)]


def checked_condition(value: Any, name: str, dtype: np.dtype) -> Array:
    if not isinstance(value, tuple | list) and jnp.result_type(value) == np.dtype(bool):
        raise TypeError(
            f"{name} must return a real number that changes sign, got a boolean. "
            "In place of a < b, return a - b."
        )
    condition = real_array(value, f"The value of {name}")
    if condition.shape != ():
        raise ValueError(
            f"{name} must return a scalar, got shape {condition.shape}. "
            "For several conditions, give events= one cj.Event for each."
        )
    return condition.astype(dtype)


def checked_reset(value: Any, name: str, mu: ShapeDtypeStruct, layout: XLayout | None) -> Array:
    """The whole state that a reset returns."""
    if layout is not None and not (isinstance(value, tuple | list) and len(value) == 2):
        raise TypeError(
            f"{name} must return the pair (mu, x) for a coupled system, got "
            f"{jax.tree.structure(value)}. Return the one that it does not change as it came."
        )
    first = value if layout is None else value[0]
    state = vector(first, mu.shape[0], f"{name} returns a mu that").astype(mu.dtype)
    if layout is None:
        return state
    x = layout.flattened(value[1], mu.dtype, f"{name} returns an x that")
    return jnp.concatenate([state, x])
