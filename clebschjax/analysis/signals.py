"""Control signals: functions of time that are differentiable in the values that define them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax._arrays import integer, real_array

Signal = Callable[[ArrayLike], jax.Array]


def piecewise_constant(values: ArrayLike, t0: ArrayLike, t1: ArrayLike) -> Signal:
    """Return the signal that holds each of `values` in turn for an equal share of [t0, t1].

    At a jump it takes the value on the right. Before `t0` and after `t1` it keeps its first and
    last value. Choose the step so that jumps fall on step boundaries: a jump inside a step
    lowers the order of the run to one.

    Args:
        values: shape (pieces, ...). May be traced, so the signal can be built from `args`.
        t0: the start of the first piece.
        t1: the end of the last piece.

    Returns:
        A function of `t` whose result has shape `t.shape + values.shape[1:]`.

    Example:
        >>> torque = cj.piecewise_constant([1.0, -2.0, 3.0], 0.0, 3.0)
        >>> torque([0.5, 1.0, 7.0]).tolist()
        [1.0, -2.0, 3.0]
    """
    return spline(values, t0, t1, degree=0)


def spline(values: ArrayLike, t0: ArrayLike, t1: ArrayLike, *, degree: int = 3) -> Signal:
    """Return the smooth signal u(t) = Σ values[k] B_k(t) on [t0, t1].

    The B_k are the clamped B-splines on `len(values) - degree` equal pieces. The signal starts
    at `values[0]`, ends at `values[-1]`, and keeps those outside [t0, t1]. In between it does
    not pass through the values but stays within their range, so bounds on the values are bounds
    on the signal. An evaluation reads only `degree + 1` values.

    Args:
        values: shape (count, ...), with count > degree. May be traced.
        t0: the start of the signal.
        t1: the end of the signal.
        degree: the degree of each piece. The signal has `degree - 1` continuous derivatives.

    Returns:
        A function of `t` whose result has shape `t.shape + values.shape[1:]`. It is float32 if
        either `t` or `values` is.

    Example:
        >>> thrust = cj.spline([0.0, 1.0, 1.0, 0.0], 0.0, 2.0)
        >>> thrust([0.0, 1.0, 2.0]).tolist()
        [0.0, 0.75, 0.0]
    """
    _check_interval(t0, t1)
    degree = integer(degree, "degree", minimum=0)
    table = real_array(values, "values")
    if table.ndim == 0 or len(table) <= degree:
        raise ValueError(
            f"A signal of degree {degree} needs at least {degree + 1} value(s) along the first "
            f"axis, but values has shape {table.shape}."
        )
    pieces = len(table) - degree

    def signal(t: ArrayLike) -> jax.Array:
        time = real_array(t, "t")
        dtype = min(table.dtype, time.dtype, key=lambda candidate: candidate.itemsize)
        piece, position = _locate(pieces * (time - t0) / jnp.subtract(t1, t0), pieces)
        return _de_boor(table.astype(dtype), degree, piece, position.astype(dtype))

    return signal


def _locate(position: jax.Array, pieces: int) -> tuple[jax.Array, jax.Array]:
    """Clamp a position to [0, pieces], and return its piece with it."""
    # Unlike `clip`, `where` keeps the whole one-sided derivative at the two ends.
    position = jnp.where(position < 0, 0, jnp.where(position > pieces, pieces, position))
    # A time that rounding left just short of a knot belongs to the piece that starts there.
    nudged = position * (1 + 4 * jnp.finfo(position.dtype).eps)
    return jnp.minimum(nudged.astype(jnp.int32), pieces - 1), position


def _de_boor(values: jax.Array, degree: int, piece: jax.Array, position: jax.Array) -> jax.Array:
    """Evaluate a clamped B-spline with knots at the integers by repeated linear interpolation."""

    def knot(offset: int) -> jax.Array:
        return jnp.clip(piece + offset, 0, len(values) - degree).astype(values.dtype)

    points = [values[piece + k] for k in range(degree + 1)]
    for span in range(degree, 0, -1):
        for k in range(span):
            left, right = knot(k + 1 - span), knot(k + 1)
            weight = (position - left) / (right - left)
            weight = weight.reshape(weight.shape + (1,) * (values.ndim - 1))
            points[k] = (1 - weight) * points[k] + weight * points[k + 1]
    return points[0]


def _check_interval(t0: ArrayLike, t1: ArrayLike) -> None:
    if np.shape(t0) or np.shape(t1):
        raise ValueError(
            f"t0 and t1 must be scalars, but have shapes {np.shape(t0), np.shape(t1)}."
        )
    if isinstance(t0, jax.core.Tracer) or isinstance(t1, jax.core.Tracer):
        return
    if not -np.inf < np.asarray(t0) < np.asarray(t1) < np.inf:
        raise ValueError(f"A signal needs finite times t0 < t1, but got t0={t0} and t1={t1}.")
