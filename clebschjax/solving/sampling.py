"""Which steps a run saves: every so many, or those just before some given times."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax._arrays import real_array
from clebschjax.solving.inputs import concrete


def count_saves(begin: int, last: int, every: int | None) -> int:
    """The length of `saved_steps`, without making it."""
    return 2 if every is None else 2 + (last - 1) // every - begin // every


def saved_steps(begin: int, last: int, every: int | None) -> np.ndarray:
    """The step `begin`, the multiples of `every` after it, and the last step."""
    between: Any = [] if every is None else np.arange(begin - begin % every + every, last, every)
    return np.concatenate([[begin], between, [last]]).astype(np.int32)


class OffGrid(NamedTuple):
    """Times in any order, each as a step of the grid and the fraction of a step that follows.

    Attributes:
        steps: The steps to save, sorted.
        rows: For each time, the row that saves its step.
        starts: The time of that step.
        remainders: How far the time lies beyond it. NaN if it is outside the run.
    """

    steps: Array
    rows: Array
    starts: Array
    remainders: Array


def checked_ts(value: Any, dtype: np.dtype) -> Array:
    ts = jnp.asarray(real_array(value, "ts"), dtype)
    if ts.ndim != 1 or not ts.size:
        raise ValueError(f"ts must be a non-empty list of times, got shape {ts.shape}.")
    return ts


def off_grid(ts: Array, t0: Array, dt: Array, begin: int, last: int) -> OffGrid:
    """Place `ts` on the steps from `begin` to `last`."""
    position = lax.stop_gradient((ts - t0) / dt)
    slack = lax.stop_gradient(
        8 * jnp.finfo(ts.dtype).eps * (jnp.abs(ts) + jnp.abs(t0)) / jnp.abs(dt)
    )
    inside = (position >= begin - slack) & (position <= last + slack) & jnp.isfinite(position)
    if (known := concrete(inside)) is not None and not known.all():
        ts, t0, dt = lax.stop_gradient((ts, t0, dt))
        raise ValueError(
            f"ts must lie within the run, from {t0 + begin * dt:g} to {t0 + last * dt:g}, got "
            f"{ts[known.argmin()]:g}. Take more steps, or leave that time out."
        )
    steps = jnp.clip(jnp.floor(position + slack).astype(jnp.int32), begin, last)
    order = jnp.argsort(steps)
    starts = t0 + steps * dt
    return OffGrid(
        steps[order], jnp.argsort(order), starts, jnp.where(inside, ts - starts, jnp.nan)
    )
