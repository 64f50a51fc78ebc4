"""Checks on the parameters of a model. Traced values are checked for shape alone."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax.core.arrays import integer, is_traced

Values = ArrayLike | Sequence[ArrayLike]


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Return a real array of the given shape, which one number may fill. NumPy unless traced."""
    array = _real(name, value, shape)
    if array.shape not in (shape, ()):
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return (jnp if is_traced(array) else np).broadcast_to(array, shape)


def shape_among(name: str, shapes: Sequence[tuple[int, ...]], value: Any) -> Any:
    """Return a real array that has one of some shapes. NumPy unless traced."""
    expected = " or ".join(map(str, dict.fromkeys(shapes)))
    array = _real(name, value, expected)
    if array.shape not in shapes:
        raise ValueError(f"{name} must have shape {expected}, but has shape {array.shape}.")
    return array


def _real(name: str, value: Any, shape: Any) -> Any:
    try:
        array = (jnp if is_traced(value) else np).asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real with shape {shape}, but got {value!r}.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be real, but got {value!r}.")
    return array.astype(float)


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


def checked_shape(shape: Any, *, minimum: int, axes: int = 1) -> tuple[int, ...]:
    """Return the sizes of a lattice. One number stands for so many axes."""
    sizes = tuple(shape) if isinstance(shape, Sequence) or np.ndim(shape) else (shape,) * axes
    if not sizes:
        raise ValueError("shape must have at least one axis, as in (16, 16), but is empty.")
    return tuple(integer(size, "Each entry of shape", minimum=minimum) for size in sizes)


def checked_ends(periodic: Any, axes: int) -> tuple[bool, ...]:
    """Return whether each axis of a lattice is periodic."""
    flags = np.asarray(periodic)
    if flags.dtype.kind not in "bi" or flags.shape not in ((), (axes,)) or (flags >> 1).any():
        raise ValueError(
            f"periodic must be True or False, or one of those for each of the {axes} axes, but "
            f"got {periodic!r}."
        )
    return tuple(map(bool, np.broadcast_to(flags, axes)))
