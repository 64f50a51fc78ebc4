"""The parameters of `tune`: a pytree for the user, and one flat real vector for the search."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Parameters:
    """The layout of a pytree in a vector. A complex entry takes two places.

    Attributes:
        start: The initial parameters as a vector. Outside JAX, vectors are float64.
        vector: The shape and the type that a vector has in JAX.
        eps: The machine epsilon of the least precise parameter.
    """

    def __init__(self, params: Any) -> None:
        self._given = jax.tree.map(_as_parameter, params)
        self._leaves, self._tree = jax.tree.flatten(jax.tree.map(_as_real, self._given))
        self._ends = np.cumsum([0, *(leaf.size for leaf in self._leaves)])
        if not self._ends[-1]:
            raise ValueError(f"params must hold at least one number to tune, but got {params!r}.")
        self.start = _joined(self._leaves)
        self.vector = jax.ShapeDtypeStruct(self.start.shape, np.result_type(*self._leaves))
        self.eps = max(float(np.finfo(leaf.dtype).eps) for leaf in self._leaves)

    def flatten(self, reals: Any) -> Array:
        """The inverse of `unflatten`."""
        leaves = jax.tree.leaves(reals)
        return jnp.concatenate([jnp.ravel(leaf).astype(self.vector.dtype) for leaf in leaves])

    def unflatten(self, x: Any) -> Any:
        """The pytree of real arrays, where a complex one has a last axis for its two parts."""
        sizes = np.diff(self._ends).tolist()
        parts = lax.split(x, sizes) if isinstance(x, Array) else np.split(x, self._ends[1:-1])
        return jax.tree.unflatten(self._tree, map(_shaped, parts, self._leaves))

    def as_given(self, reals: Any) -> Any:
        """The parameters as the user's functions take them."""

        def restore(leaf: Array, given: np.ndarray) -> Array:
            return lax.complex(leaf[..., 0], leaf[..., 1]) if np.iscomplexobj(given) else leaf

        return jax.tree.map(restore, reals, self._given)

    def for_jax(self, x: np.ndarray) -> np.ndarray:
        return x.astype(self.vector.dtype)

    def limits(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Check the user's bounds against the initial parameters, and flatten them."""
        if bounds is None:
            bounds = None, None
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), but got {bounds!r}.")
        lower = _joined(_spread(bounds[0], self._given, -np.inf))
        upper = _joined(_spread(bounds[1], self._given, np.inf))
        # A start that was given on a bound may have rounded to the far side of it.
        start, rounding = self.start, np.abs(_joined(list(map(np.spacing, self._leaves))))
        inside = (lower - rounding <= start) & (start <= upper + rounding)
        if not (valid := inside & (lower <= upper)).all():
            k = np.argmin(valid)
            paths = [path for path, _ in jax.tree.leaves_with_path(self._given)]
            name = jax.tree_util.keystr(paths[np.searchsorted(self._ends[1:], k, side="right")])
            raise ValueError(
                f"params{name} starts at {start[k]}, outside its bounds "
                f"[{lower[k]}, {upper[k]}]. Start with lower <= params <= upper."
            )
        return lower, upper


def _shaped(part: Any, like: np.ndarray) -> Array:
    return jnp.asarray(part.reshape(like.shape).astype(like.dtype))


def _joined(reals: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(reals)], dtype=float)


def _as_real(array: np.ndarray) -> np.ndarray:
    return np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array


def _as_parameter(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype.kind not in "fciu":
        raise TypeError(
            f"params must hold real numbers, complex ones or arrays of them, but one leaf is "
            f"{leaf!r}. Let the loss close over what is not tuned."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"params must be finite, but one leaf is {leaf!r}.")
    dtype = array.dtype if array.dtype.kind in "fc" else float
    return array.astype(jax.dtypes.canonicalize_dtype(dtype))


def _spread(bound: Any, params: Any, unbounded: float) -> Any:
    """Give each real parameter its bound, rounded inwards to the parameter's precision."""

    def for_leaf(value: Any, leaf: np.ndarray) -> np.ndarray:
        limit = np.broadcast_to(unbounded if value is None else value, leaf.shape)
        if np.iscomplexobj(leaf):
            parts = (limit.real, limit.imag) if np.iscomplexobj(limit) else (limit, limit)
            limit = np.stack(parts, axis=-1)
        if np.iscomplexobj(limit):
            raise TypeError("The bound of a real parameter must be real.")
        exact, dtype = limit.astype(float), leaf.real.dtype
        rounded = exact.astype(dtype)
        outside = rounded > exact if unbounded > 0 else rounded < exact
        return np.where(outside, np.nextafter(rounded, dtype.type(-unbounded)), rounded)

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
