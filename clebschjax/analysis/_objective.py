"""A loss as `tune` sees it: a compiled function of one flat vector, inside a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from clebschjax._arrays import is_traced

_NOT_TRACEABLE = "tune is a Python loop, so call it outside jit, grad and vmap."


class Point(NamedTuple):
    """Flat parameters, with the loss and its gradient there."""

    x: np.ndarray
    value: float
    grad: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.grad).all())


class Box(NamedTuple):
    """Bounds on flat parameters."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def stops(self, start: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Mark the parameters that arrive at a bound on the way from `start` to `x`."""
        return ((x <= self.lower) | (x >= self.upper)) & (self.clip(x) != start)

    def project(self, point: Point) -> Point:
        """Drop the components of the gradient that press a parameter against its bound."""
        return point._replace(grad=np.where(self._pressed(point), 0.0, point.grad))

    def holding(self, point: Point) -> "Box":
        """Return the face of the box on which the pressed parameters cannot move."""
        return Box(*(np.where(self._pressed(point), point.x, bound) for bound in self))

    def _pressed(self, point: Point) -> np.ndarray:
        x, _, grad = point
        return ((x <= self.lower) & (grad > 0)) | ((x >= self.upper) & (grad < 0))


class Objective:
    """A loss and its gradient, compiled once for parameters shaped like `params`."""

    def __init__(self, loss: Callable[[Any], jax.Array], params: Any, bounds: Any) -> None:
        if not callable(loss):
            raise TypeError(f"loss must be a function of the parameters, but got {loss!r}.")
        if is_traced(params, bounds, jnp.zeros(())):
            raise TypeError(f"tune met a traced value. {_NOT_TRACEABLE}")
        self._params = jax.tree.map(_as_parameter, params)
        self._leaves = jax.tree.leaves(self._params)
        if not sum(leaf.size for leaf in self._leaves):
            raise ValueError(f"params must hold at least one number to tune, but got {params!r}.")
        start = self.flatten(self._params)
        self.box = self._box_around(start, bounds)
        self.start = self.box.clip(start)
        self.loss = jax.jit(lambda params: _real_scalar(loss(params)))
        if is_traced(jax.make_jaxpr(self.loss)(self._params).consts):
            raise TypeError(f"The loss closes over a traced value. {_NOT_TRACEABLE}")
        lowered = jax.jit(jax.value_and_grad(self.loss)).lower(self._params)
        self._value_dtype = lowered.out_info[0].dtype
        self._compiled = lowered.compile()
        self._last: Point | None = None

    def flatten(self, params: Any) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)], dtype=float)

    def unflatten(self, x: np.ndarray) -> Any:
        return jax.tree.map(jnp.asarray, self._split(x))

    def _split(self, x: np.ndarray) -> Any:
        parts = np.split(x, np.cumsum([leaf.size for leaf in self._leaves[:-1]], dtype=int))
        flat = jax.tree.unflatten(jax.tree.structure(self._params), parts)
        return jax.tree.map(
            lambda part, leaf: part.reshape(leaf.shape).astype(leaf.dtype), flat, self._params
        )

    def as_jax(self, point: Point) -> tuple[jax.Array, Any]:
        """Return the value and gradient at a point in the types that the loss gives them."""
        return jnp.asarray(point.value, self._value_dtype), self.unflatten(point.grad)

    def at(self, x: np.ndarray) -> Point:
        """Evaluate the loss, unless `x` is where it was last evaluated."""
        if self._last is None or not np.array_equal(x, self._last.x):
            with jax.disable_jit(False):  # a line search calls this with jit turned off
                value, grad = self._compiled(self._split(x))
            self._last = Point(x, float(value), self.flatten(grad))
        return self._last

    def clipped_to(self, box: Box, trials: list[Point]) -> Callable[[Any], jax.Array]:
        """Return x ↦ loss(clip(x)) for a line search to call and differentiate outside `jit`.

        Each point that it evaluates is appended to `trials`. Where the loss or its gradient is
        not finite it is +∞, from which a line search backs away.
        """

        def value_and_grad(params: Any) -> tuple[jax.Array, Any]:
            x = self.flatten(params)
            value, grad = np.inf, np.zeros_like(x)
            if np.isfinite(x).all():
                point = self.at(box.clip(x))
                trials.append(point)
                if point.is_finite:
                    value, grad = point.value, np.where(x == point.x, box.project(point).grad, 0.0)
            return self.as_jax(Point(x, value, grad))

        @jax.custom_jvp
        def value_fn(params: Any) -> jax.Array:
            return value_and_grad(params)[0]

        @value_fn.defjvp
        def value_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[jax.Array, jax.Array]:
            value, grad = value_and_grad(*primals)
            return value, optax.tree.vdot(grad, *tangents).astype(value.dtype)

        return value_fn

    def _box_around(self, start: np.ndarray, bounds: Any) -> Box:
        """Check the user's bounds against the initial parameters, and flatten them."""
        if bounds is None:
            bounds = None, None
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), but got {bounds!r}.")
        lower = self.flatten(_spread(bounds[0], self._params, -np.inf))
        upper = self.flatten(_spread(bounds[1], self._params, np.inf))
        # A start that was given on a bound may have rounded to the far side of it.
        rounding = np.abs(self.flatten(jax.tree.map(np.spacing, self._params)))
        inside = (lower - rounding <= start) & (start <= upper + rounding)
        if not (valid := inside & (lower <= upper)).all():
            k = np.argmin(valid)
            paths = [path for path, _ in jax.tree.leaves_with_path(self._params)]
            ends = np.cumsum([leaf.size for leaf in self._leaves])
            name = jax.tree_util.keystr(paths[np.searchsorted(ends, k, side="right")])
            raise ValueError(
                f"params{name} starts at {start[k]}, outside its bounds "
                f"[{lower[k]}, {upper[k]}]. Start with lower <= params <= upper."
            )
        return Box(lower, upper)


def _real_scalar(value: Any) -> Any:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | float)
    if not (
        is_array and np.ndim(value) == 0 and jnp.issubdtype(jnp.result_type(value), np.floating)
    ):
        found = jax.typeof(value).str_short() if is_array else f"a {type(value).__name__}"
        raise TypeError(
            f"The loss must return one real floating-point scalar, but returned {found}. "
            "Reduce it to one, as with jnp.sum(jnp.abs(error) ** 2)."
        )
    return value


def _as_parameter(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"params must hold real numbers and arrays, but one leaf is {leaf!r}. "
            "Let the loss close over what is not tuned."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"params must be finite, but one leaf is {leaf!r}.")
    dtype = array.dtype if array.dtype.kind == "f" else float
    return array.astype(jax.dtypes.canonicalize_dtype(dtype))


def _spread(bound: Any, params: Any, unbounded: float) -> Any:
    """Give each parameter its bound, rounded inwards to the parameter's precision."""

    def for_leaf(value: Any, leaf: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(value):
            raise TypeError("A bound must be real.")
        exact = np.broadcast_to(
            np.asarray(unbounded if value is None else value, float), leaf.shape
        )
        rounded = exact.astype(leaf.dtype)
        outside = rounded > exact if unbounded > 0 else rounded < exact
        return np.where(outside, np.nextafter(rounded, leaf.dtype.type(-unbounded)), rounded)

    def for_branch(value: Any, branch: Any) -> Any:
        return jax.tree.map(lambda leaf: for_leaf(value, leaf), branch)

    try:
        try:
            # A full tree of bounds may spell an array as a list.
            return jax.tree.map(lambda leaf, value: for_leaf(value, leaf), params, bound)
        except ValueError:
            return jax.tree.map(for_branch, bound, params, is_leaf=lambda node: node is None)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Each bound must be None, a real number or a pytree like params, whose shapes are "
            f"{jax.tree.map(np.shape, params)}, but got {bound!r}."
        ) from error
