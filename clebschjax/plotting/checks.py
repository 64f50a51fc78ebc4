"""Checks on what a plot is given, made before a figure is opened."""

from typing import Any

import numpy as np

from clebschjax.core.arrays import constant_array
from clebschjax.geometry.system import Wrapper


def require_type(value: Any, kind: Any, name: str, expected: str) -> None:
    """Raise a TypeError that says what was `expected`, unless `value` is of this kind."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {expected}, but got a {type(value).__name__}.")


def unwrapped(system: Any) -> Any:
    """Return the system that was given a bath or an attitude, and anything else as it is."""
    return unwrapped(system._inner) if isinstance(system, Wrapper) else system


def runs_of(result: Any, name: str, source: str, *fields: str) -> np.ndarray:
    """Return the states of a result with these other fields, with shape (runs, saves, n)."""
    if not all(hasattr(result, field) for field in ("mu", *fields)):
        raise TypeError(
            f"{name} must be what {source} returned, but got a {type(result).__name__}."
        )
    if result.mu is None:
        raise ValueError(f"{name} holds no states. Solve without save_fn to plot them.")
    mu = constant_array(result.mu, f"{name}.mu")
    if mu.ndim < 2 or not mu.size or np.iscomplexobj(mu):
        raise ValueError(
            f"{name}.mu must hold real states, with shape (..., saves, n), but is {mu.dtype} of "
            f"shape {mu.shape}."
        )
    return mu.reshape(-1, *mu.shape[-2:])


def component_indices(indices: Any, dim: int) -> list[int]:
    """Return one index or several as a list, checked against the dimension."""
    given = constant_array(list(indices) if isinstance(indices, set) else indices, "indices")
    if given.dtype.kind not in "iu" or given.ndim > 1 or not given.size:
        raise TypeError(f"indices must list components by integers, as in (0, 2), got {indices!r}.")
    if given.min() < -dim or given.max() >= dim:
        raise ValueError(
            f"indices must lie from 0 to {dim - 1}, as μ has {dim} components, got {indices!r}."
        )
    return given.ravel().tolist()
