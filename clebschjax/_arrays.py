"""Turning what a user passes into arrays and counts, or into an error that says why not."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def real_array(value: Any, name: str) -> Array:
    """Return `value` as a real floating-point array. Floats keep their dtype."""
    try:
        # Converting what is an array already costs an operation, which is slow under `grad`.
        array = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, got {_describe(value)}."
        ) from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got dtype {array.dtype}.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def vector(value: Any, dim: int, name: str, *, batched: bool = False) -> Array:
    """Return `value` as a real array of shape (dim,), or (..., dim) if `batched`."""
    array = real_array(value, name)
    if (array.shape[-1:] if batched else array.shape) != (dim,):
        expected = f"(..., {dim})" if batched else f"({dim},)"
        raise ValueError(
            f"{name} must have shape {expected}, one entry for each dimension of the algebra, "
            f"got shape {array.shape}."
        )
    return array


def constant_array(value: Any, name: str) -> np.ndarray:
    """Return `value` as a NumPy array of real or complex numbers, without copying it."""
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} must be concrete, got a traced value. Build the algebra outside "
            "jit, grad and vmap, or from NumPy arrays."
        ) from error
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array, got a ragged one.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {_describe(value)}.")
    return array


def require_finite(array: np.ndarray, name: str) -> None:
    """Raise a ValueError that names the first entry of `array` that is NaN or infinite."""
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        raise ValueError(f"{name} must be finite, got {array[tuple(bad[0])]} at {bad[0].tolist()}.")


def integer(value: Any, name: str, *, minimum: int) -> int:
    """Return `value` as a Python integer that is at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {_describe(value)}.")
    number = operator.index(value)
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}.")
    return number


def ceil_div(a: int, b: int) -> int:
    """The least integer that is not below a/b."""
    return -(-a // b)


def contract(x: Array, table: np.ndarray | Array) -> Array:
    """Sum the vector `x` against the first axis of a real `table`, in the dtype of `x`."""
    # Accelerators would otherwise round float32 factors to fewer bits.
    return jnp.tensordot(x, table.astype(x.dtype), axes=1, precision="highest")


def product(a: Array, b: Array) -> Array:
    """The matrix product, at full precision on any device."""
    return jnp.matmul(a, b, precision="highest")


def _describe(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"a value of type {type(value).__name__}"
