"""Checks on the parameters of a model. Traced values are checked for shape alone."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax._arrays import is_traced

Values = ArrayLike | Sequence[ArrayLike]


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Return a real array of the given shape, which one number may fill. NumPy unless traced."""
    xp = jnp if is_traced(value) else np
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real with shape {shape}, but got {value!r}.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be real, but got {value!r}.")
    if array.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return xp.broadcast_to(array.astype(float), shape)


def finite(name: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
    """Return a finite parameter as a float, a read-only array or a tracer."""
    array = shaped(name, value, shape)
    if is_traced(array):
        return array
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but got {value!r}.")
    return array if shape else float(array)


def positive(name: str, value: Any, shape: tuple[int, ...] = (), *, or_zero: bool = False) -> Any:
    """Return a finite and positive parameter."""
    checked = finite(name, value, shape)
    if not is_traced(checked) and np.any(checked < 0 if or_zero else checked <= 0):
        raise ValueError(f"{name} must be positive{' or zero' * or_zero}, but got {value!r}.")
    return checked


def optional(**values: Any) -> dict[str, Any]:
    """Return the parameters that are not None, each checked to be positive or zero."""
    return {
        name: positive(name, value, or_zero=True)
        for name, value in values.items()
        if value is not None
    }
