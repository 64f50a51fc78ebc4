"""Turning what a user passes into arrays and counts, or into an error that says why not."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def is_traced(*values: Any) -> bool:
    """Tell whether any of the values is, or holds, a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def number_array(value: Any, name: str, kind: str = "numbers") -> Array:
    """Return `value` as a real or complex floating-point array. Floats keep their dtype."""
    try:
        # Converting what is an array already costs an operation, which is slow under `grad`.
        array = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of {kind}, got {_describe(value)}."
        ) from error
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def real_array(value: Any, name: str) -> Array:
    """Return `value` as a real floating-point array. Floats keep their dtype."""
    array = number_array(value, name, "real numbers")
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, got dtype {array.dtype}.")
    return array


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


def aligned(**arrays: Array) -> list[Array]:
    """Bring arrays to one dtype and one shape, also where JAX is told not to do so by itself."""
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The shapes {shapes} must broadcast against each other.") from None
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays.values())
    return [jnp.broadcast_to(array.astype(dtype), shape) for array in arrays.values()]


def constant_array(value: Any, name: str) -> np.ndarray:
    """Return `value` as a NumPy array of real or complex numbers, without copying it."""
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} must be concrete, got a traced value. Make this call outside "
            "jit, grad and vmap, or pass NumPy arrays."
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
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be a concrete integer, got a traced value. Under jit, make it static."
        )
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None:
        raise TypeError(f"{name} must be an integer, got {_describe(value)}.")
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
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b) and a.shape[-1] >= 32):
        return jnp.matmul(a, b, precision="highest")
    # On a CPU, Gauss's three real products take 0.4 of the time of XLA's complex one at size 32.
    # At size 8 they take longer than it.
    reals, imaginaries = product(a.real, b.real), product(a.imag, b.imag)
    sums = product(a.real + a.imag, b.real + b.imag)
    return jax.lax.complex(reals - imaginaries, sums - reals - imaginaries)


def _describe(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"a value of type {type(value).__name__}"


def larger(a: Any, b: Any) -> Array:
    """The maximum in one instruction. It is b if either is NaN."""
    return jnp.where(a > b, a, b)


def smaller(a: Any, b: Any) -> Array:
    """The minimum, likewise."""
    return jnp.where(a < b, a, b)


def largest_size(sizes: Array) -> Array:
    """The maximum of floats that are not negative, or NaN. As integers they compare sooner."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(sizes), f"int{8 * sizes.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(bits.max(), sizes.dtype)
