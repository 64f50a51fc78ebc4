"""Control signals: functions of time that are differentiable in the values that define them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from clebschjax.core.arrays import integer, is_traced, number_array, real_array, require_finite
from clebschjax.tracing.jumps import declare_jumps, declare_knots

# Up to this many pieces, comparing a time with every edge is faster than bisection.
_MAX_COMPARISONS = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Signal:
    """A clamped B-spline in time, as `piecewise_constant` and `spline` return it.

    It is a pytree, so it can be part of `args`, with its values and times traced.

    Attributes:
        values: the real or complex coefficients, of shape (pieces + degree, ...).
        times: the edges of the pieces, or only the first and the last if the pieces are equal.
        degree: the degree of each piece.
    """

    values: Array
    times: Array
    degree: int = dataclasses.field(metadata={"static": True})

    @property
    def jumps(self) -> Array:
        """The times at which the signal jumps: (pieces − 1,) at degree 0, and otherwise none."""
        return self._knots[1:-1] if self.degree == 0 else self._knots[:0]

    @property
    def _knots(self) -> Array:
        """The edges of all pieces."""
        times, pieces = jnp.asarray(self.times), self._pieces
        if len(times) > 2:
            return times
        return times[0] + (times[1] - times[0]) * np.arange(pieces + 1, dtype=times.dtype) / pieces

    def __call__(self, t: Any) -> Array:
        """The signal at `t`, with shape `t.shape + values.shape[1:]`."""
        time, values, pieces = real_array(t, "t"), jnp.asarray(self.values), self._pieces
        if time.dtype.itemsize < jnp.finfo(values.dtype).dtype.itemsize:
            values = values.astype(jnp.complex64 if jnp.iscomplexobj(values) else time.dtype)
        # The piece is found in the wider precision, whatever that of the values.
        times = jnp.asarray(self.times)
        times = times.astype(max(times.dtype, time.dtype, key=lambda dtype: dtype.itemsize))
        if self.degree == 0 and pieces > 1:
            time = declare_jumps(time, self.jumps)
        if self.degree > 0 or pieces > 1:
            time = declare_knots(time, self._knots)
        equal = len(times) == 2
        piece, position = _among_equal(time, times, pieces) if equal else _among_edges(time, times)

        def knot(offset: int) -> Array:
            index = jnp.clip(piece + offset, 0, pieces)
            return index.astype(times.dtype) if equal else times[index]

        result = _de_boor([values[piece + k] for k in range(self.degree + 1)], knot, position)
        return jnp.where(_spread(jnp.isnan(time), result), jnp.nan, result)

    @property
    def _pieces(self) -> int:
        if np.ndim(self.times) != 1:
            raise ValueError(
                f"This is a stack of signals, with times of shape {np.shape(self.times)}. "
                "Use it under jax.vmap, or in the args of an ensemble with args_axis=0."
            )
        return len(self.values) - self.degree


def piecewise_constant(
    values: ArrayLike, t0: Any = None, t1: Any = None, *, times: Any = None
) -> Signal:
    """Return the signal that holds each of `values` in turn.

    At a jump it takes the value on the right. Before its start and after its end it keeps its
    first and last value. The values and the times may be traced, so the signal can be built from
    `args`, or be part of them.

    Args:
        values: real or complex, of shape (pieces, ...).
        t0: the start of equal pieces. An array here, without `t1`, stands for `times`.
        t1: the end of equal pieces.
        times: in place of `t0` and `t1`, the `len(values) + 1` increasing edges of the pieces.

    Returns:
        A function of `t` whose result has shape `t.shape + values.shape[1:]`. Its attribute
        `jumps` holds the times between the pieces.

    Example:
        >>> torque = cj.piecewise_constant([1.0, -2.0, 3.0], 0.0, 3.0)
        >>> torque([0.5, 1.0, 7.0]).tolist()
        [1.0, -2.0, 3.0]
        >>> cj.piecewise_constant([0, 1j, 0], times=[0.0, 1.0, 1.25, 9.0]).jumps.tolist()
        [1.0, 1.25]
    """
    return spline(values, t0, t1, times=times, degree=0)


def spline(
    values: ArrayLike, t0: Any = None, t1: Any = None, *, times: Any = None, degree: int = 3
) -> Signal:
    """Return the smooth signal u(t) = Σ values[k] B_k(t).

    The B_k are the clamped B-splines on `len(values) - degree` pieces. The signal starts at
    `values[0]`, ends at `values[-1]`, and keeps those before and after. In between it does not
    pass through the values but stays within their range, so bounds on the values are bounds on
    the signal. An evaluation reads only `degree + 1` values. Values and times may be traced.

    Args:
        values: real or complex, of shape (count, ...) with count > degree.
        t0: the start of equal pieces. An array here, without `t1`, stands for `times`.
        t1: the end of equal pieces.
        times: in place of `t0` and `t1`, the `count - degree + 1` increasing edges of the pieces.
        degree: the degree of each piece. The signal has `degree - 1` continuous derivatives.

    Returns:
        A function of `t` whose result has shape `t.shape + values.shape[1:]`. It has single
        precision if either `t` or `values` has.

    Example:
        >>> thrust = cj.spline([0.0, 1.0, 1.0, 0.0], 0.0, 2.0)
        >>> thrust([0.0, 1.0, 2.0]).tolist()
        [0.0, 0.75, 0.0]
    """
    degree = integer(degree, "degree", minimum=0)
    table = number_array(values, "values")
    if table.ndim == 0 or len(table) <= degree:
        raise ValueError(
            f"A signal of degree {degree} needs at least {degree + 1} value(s) along the first "
            f"axis, but values has shape {table.shape}."
        )
    if not is_traced(values):
        require_finite(np.asarray(values), "values")
    if t0 is not None and t1 is not None and times is None:
        return Signal(table, _interval(t0, t1), degree)
    if t1 is None and (t0 is None) != (times is None):
        return Signal(table, _edges(t0 if times is None else times, len(table), degree), degree)
    raise TypeError(
        "A signal takes either t0 and t1, for equal pieces, or times, the edges of its pieces. "
        f"It got t0={t0}, t1={t1} and times={times}."
    )


def _interval(t0: Any, t1: Any) -> Array:
    ends = [real_array(t0, "t0").astype(float), real_array(t1, "t1").astype(float)]
    if any(end.shape for end in ends):
        raise ValueError(
            f"t0 and t1 must be scalars, but have shapes {ends[0].shape, ends[1].shape}. "
            "For unequal pieces, pass their edges as times."
        )
    if not is_traced(t0, t1) and not _increases([t0, t1]):
        raise ValueError(
            f"A signal needs finite times t0 < t1, in {ends[0].dtype}, but got t0={t0} and t1={t1}."
        )
    return jnp.stack(ends)


def _edges(times: Any, count: int, degree: int) -> Array:
    edges, pieces = real_array(times, "times").astype(float), count - degree
    if edges.shape != (pieces + 1,):
        raise ValueError(
            f"{count} values of degree {degree} make {pieces} piece(s), so times must list "
            f"{pieces + 1} edges, with the start and the end, but it has shape {edges.shape}. "
            "For equal pieces, pass both t0 and t1."
        )
    if not is_traced(times) and not _increases(times):
        raise ValueError(
            f"times must be finite and strictly increasing, in {edges.dtype}, but got "
            f"{np.asarray(times)}."
        )
    return edges


def _increases(times: Any) -> bool:
    """Whether concrete times are finite and increase, at the precision that JAX gives them."""
    rounded = np.asarray(times, jax.dtypes.canonicalize_dtype(float))
    return bool(np.isfinite(rounded).all() and (np.diff(rounded) > 0).all())


def _among_equal(time: Array, ends: Array, pieces: int) -> tuple[Array, Array]:
    """Return the piece that holds a time, and the time in units of pieces from the start."""
    start, length = ends[0], ends[1] - ends[0]
    position = _clamp(pieces * (time.astype(ends.dtype) - start) / length, 0, pieces)
    # A time that rounding left just short of an edge belongs to the piece that starts there.
    slack = float(jnp.finfo(time.dtype).eps) * (4 * position + pieces / 2 * abs(start) / length)
    return jnp.minimum((position + slack).astype(jnp.int32), pieces - 1), position


def _among_edges(time: Array, edges: Array) -> tuple[Array, Array]:
    """Return the piece that holds a time, and the time clamped to the first and the last edge."""
    inner = edges[1:-1].astype(time.dtype)
    if len(inner) < _MAX_COMPARISONS:
        passed = time[..., None] >= inner.reshape((1,) * time.ndim + inner.shape)
        piece = jnp.sum(passed.astype(jnp.int32), axis=-1, dtype=jnp.int32)
    else:
        piece = jnp.searchsorted(inner, time, side="right", method="scan_unrolled")
    return piece, _clamp(time.astype(edges.dtype), edges[0], edges[-1])


def _clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Unlike `clip`, this keeps the whole one-sided derivative at the two ends."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _de_boor(points: list[Array], knot: Callable[[int], Array], position: Array) -> Array:
    """Evaluate a piece by repeated linear interpolation. It lies between knot(0) and knot(1)."""
    for span in range(len(points) - 1, 0, -1):
        for k in range(span):
            left, right = knot(k + 1 - span), knot(k + 1)
            weight = _spread((position - left) / (right - left), points[k]).astype(points[k].dtype)
            points[k] = (1 - weight) * points[k] + weight * points[k + 1]
    return points[0]


def _spread(by_time: Array, values: Array) -> Array:
    """Append axes to an array shaped like the times, so that it broadcasts against the values."""
    return by_time.reshape(by_time.shape + (1,) * (values.ndim - by_time.ndim))
