"""Where a run saves: every so many steps, or at given times."""

from typing import Any

import jax.numpy as jnp
import numpy as np

# So many steps see a Gaussian pulse whose σ is a 200th of the run, at any order and tolerance.
_FEWEST_STEPS = 50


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
    eps = xp.finfo(ts.dtype).eps
    slack = (8 + ts.shape[-1]) * eps * abs(end - start) + 8 * eps * abs(start)
    return (ts >= xp.minimum(start, end) - slack) & (ts <= xp.maximum(start, end) + slack)


def time_rounding(t0: Any, dt: Any, last: Any) -> Any:
    """The most by which a time of the grid may be off, once it is rounded."""
    return np.finfo(dt.dtype).eps / 2 * (abs(t0) + last * abs(dt))


def longest_step(t0: Any, t1: Any) -> Any:
    """That of error control, where one is needed and none is given."""
    return abs(t1 - t0) * (1 / _FEWEST_STEPS)
