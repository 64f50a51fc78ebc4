"""Fixed-point sweeps K ← F(K) for the stage equations. This is the hot loop of the package."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes

# Beyond this many sweeps the contraction is slow enough for Newton's iteration to be cheaper.
_MAX_SWEEPS = 48
# From a poor guess the first few changes may grow, though the sweeps then contract.
_GRACE = 4
# In units of rounding: a change that ends the sweeps, and one that does if it no longer shrinks.
_CONVERGED, _NOISE = 2, 64


def sweep(
    lanes: Lanes,
    equation: Callable[..., Array],
    floor: float,
    guess: Array,
    active: Array,
    operands: Any,
) -> tuple[Array, Array, Array]:
    """Solve K = equation(K, *operands) to round-off, relative to floor + |K|, in the active lanes.

    A lane stops changing once it is done, so no member's result depends on another's. Sweeps come
    in pairs: that halves the tests, and lets XLA alternate between two buffers and copy neither.

    Returns:
        K, whether it converged, and the number of sweeps.
    """
    eps, tiny = jnp.finfo(guess.dtype).eps, jnp.finfo(guess.dtype).tiny

    # `change` is the size of the last change while a lane runs, then 0 for success or −1.
    def start(guess: Array, active: Array) -> tuple[Array, Array, Array]:
        return guess, jnp.where(active, jnp.inf, -1).astype(guess.dtype), jnp.zeros((), guess.dtype)

    def first(old: Array, change: Array, count: Array, operands: Any) -> tuple[Array, Array, Array]:
        return jnp.where(change > 0, equation(old, *operands), old), change, count

    def second(old: Array, last: Array, count: Array, operands: Any) -> tuple[Array, Array, Array]:
        new, running = equation(old, *operands), last > 0
        change = jnp.abs(new - old).sum()
        rounding = eps * (floor + jnp.abs(old).sum()) + tiny
        converged = change < jnp.where(2 * change < last, _CONVERGED, _NOISE) * rounding
        hopeful = (change < jnp.where(count < _GRACE, jnp.inf, last)) & (count < _MAX_SWEEPS)
        verdict = jnp.where(converged, 0, jnp.where(hopeful, change, -1))
        done = old, last, count
        return jax.tree.map(partial(jnp.where, running), (new, verdict, count + 2), done)

    def pair(state: Any) -> Any:
        return lanes.map_split(second)(*lanes.map_split(first)(*state, operands), operands)

    def running(state: Any) -> Array:
        return jnp.any(lanes.stack(state[1]) > 0)

    state = lax.while_loop(running, pair, lanes.map_split(start)(guess, active))
    unknowns, change, count = map(lanes.stack, state)
    return unknowns, change == 0, count.astype(int)
