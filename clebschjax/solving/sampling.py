"""Where a run saves: every so many steps, or at given times."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def count_saves(begin: int, last: int, every: int | None) -> int:
    """The length of `saved_steps`, without making it."""
    return 2 if every is None else 2 + (last - 1) // every - begin // every


def saved_steps(begin: int, last: int, every: int | None) -> np.ndarray:
    """The step `begin`, the multiples of `every` after it, and the last step."""
    between: Any = [] if every is None else np.arange(begin - begin % every + every, last, every)
    return np.concatenate([[begin], between, [last]]).astype(np.int32)


def is_within(ts: Any, start: Any, end: Any) -> Any:
    """Which times lie in a run, give or take the rounding of a sum of as many terms as they are.

    It takes the arrays of NumPy or of JAX, with the times along the last axis.
    """
    xp = np if isinstance(ts, np.ndarray) else jnp
    slack = (8 + ts.shape[-1]) * xp.finfo(ts.dtype).eps * abs(end - start) + 8 * xp.finfo(
        ts.dtype
    ).eps * abs(start)
    return (ts >= xp.minimum(start, end) - slack) & (ts <= xp.maximum(start, end) + slack)


def time_rounding(t0: Any, dt: Any, last: Any) -> Any:
    """The most by which a time of the grid may be off, once it is rounded."""
    return np.finfo(dt.dtype).eps / 2 * (abs(t0) + last * abs(dt))


def steps_before(ts: Array, t0: Array, dt: Array, begin: Array, last: Array) -> tuple[Array, Array]:
    """The distinct steps that come just before some times, in order, and each time's among them."""
    ts, t0, dt = lax.stop_gradient((ts, t0, dt))
    slack = 8 * jnp.finfo(ts.dtype).eps * (jnp.abs(ts) + jnp.abs(t0)) / jnp.abs(dt)
    steps = jnp.clip(
        jnp.floor((ts - t0) / dt + jnp.minimum(slack, 0.25)).astype(jnp.int32), begin, last
    )
    order = jnp.argsort(steps)
    ranks = jnp.cumsum(jnp.diff(steps[order], prepend=-1) > 0) - 1
    return jnp.full_like(steps, -1).at[ranks].set(steps[order]), jnp.zeros_like(ranks).at[
        order
    ].set(ranks)


def nodes_through(ts: Array | None, t0: Array, t1: Array) -> tuple[Array, Array | None]:
    """The nodes of a run with error control, counted from t0, and each time's among them."""
    ends = jnp.stack([jnp.zeros_like(t0), t1 - t0])
    if ts is None:
        return ends, None
    ahead = jnp.where(jnp.isfinite(ts), ts - t0, ends[1])
    ahead += lax.stop_gradient(jnp.clip(ahead, ends.min(), ends.max()) - ahead)
    order = jnp.argsort(jnp.abs(ahead))
    places = jnp.zeros_like(order).at[order].set(1 + jnp.arange(len(ts)))
    return jnp.concatenate([ends[:1], ahead[order], ends[1:]]), places
