"""The user's `args` and x, as the plain arrays that a run takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

_NUMBERS = Array, np.ndarray, np.number, float, complex


class _Slot(NamedTuple):
    """Stands for a leaf that is traced. A key is carried as its data."""

    shape: ShapeDtypeStruct
    key_impl: Any


@dataclass(frozen=True)
class ArgsLayout:
    """The structure of `args`, with each leaf that is not traced in its place."""

    tree: Any
    leaves: tuple[Any, ...]

    @property
    def shapes(self) -> tuple[ShapeDtypeStruct, ...]:
        """Those of one member's arrays."""
        return tuple(leaf.shape for leaf in self.leaves if isinstance(leaf, _Slot))

    def rebuilt(self, arrays: Sequence[Array]) -> Any:
        remaining = iter(arrays)

        def filled(leaf: Any) -> Any:
            if not isinstance(leaf, _Slot):
                return leaf
            array, impl = next(remaining), leaf.key_impl
            return array if impl is None else jax.random.wrap_key_data(array, impl=impl)

        return jax.tree.unflatten(self.tree, list(map(filled, self.leaves)))


def split_args(
    args: Any, args_axis: Any, members: int, types: tuple[np.dtype, np.dtype], integers: bool
) -> tuple[ArgsLayout, list[Any], list[int | None]]:
    """The layout of `args`, its arrays, and for each 0 if it has the members first, or else None.

    Args:
        types: That of the state, which arrays of floats get, and that of the time. A single float
            may well be a time, and keeps that precision until it meets the state.
        integers: Whether Python's integers are traced too.
    """
    if args_axis is None:
        leaves, tree = jax.tree.flatten(args)
        axes: list[int | None] = [None] * len(leaves)
    else:
        leaves, tree, axes = _flattened(args, args_axis, members)
    layout, arrays, mapped = [], [], []
    for leaf, axis in zip(leaves, axes, strict=True):
        if not isinstance(leaf, _NUMBERS) and not (integers and type(leaf) is int):
            layout.append(leaf)
            continue
        array: Any = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        impl = None
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array, impl = jax.random.key_data(leaf), jax.random.key_impl(leaf)
        array = array if not axis else jnp.moveaxis(array, axis, 0)
        shape, dtype, weak = array.shape[axis is not None :], array.dtype, type(leaf) is int
        if jnp.issubdtype(dtype, jnp.floating):
            dtype, weak = types[not shape], not shape and types[0] != types[1]
        elif jnp.issubdtype(dtype, jnp.complexfloating):
            dtype = np.result_type(types[0], np.complex64)
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        layout.append(_Slot(ShapeDtypeStruct(shape, dtype, weak_type=weak), impl))
        arrays.append(strongly(array, dtype))
        mapped.append(None if axis is None else 0)
    return ArgsLayout(tree, tuple(layout)), arrays, mapped


def strongly(array: Any, dtype: np.dtype) -> Any:
    """An array in a type that is not weak. One that is in NumPy stays there."""
    if not isinstance(array, Array):
        return np.asarray(array, dtype)
    return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)


def _flattened(args: Any, args_axis: Any, members: int) -> tuple[list[Any], Any, list[int | None]]:
    """The leaves of args, with each one's axis of members counted from the front."""

    def mapped(axis: Any, part: Any) -> Any:
        is_numbers = isinstance(part, list) and all(isinstance(x, Real) for x in part)
        return np.asarray(part) if axis is not None and is_numbers and part else part

    try:
        args = jax.tree.map(mapped, args_axis, args, is_leaf=lambda x: x is None)
        axes = jax.tree.broadcast(args_axis, args, is_leaf=lambda x: x is None)
    except ValueError as error:
        raise ValueError(
            f"args_axis must be None, an integer, or a pytree of them that is a prefix of args, "
            f"got {args_axis!r} for args of structure {jax.tree.structure(args)}."
        ) from error
    tree: Any
    paths, tree = jax.tree.flatten_with_path(args)
    found: list[int | None] = []
    for (path, leaf), axis in zip(paths, tree.flatten_up_to(axes), strict=True):
        shape = np.shape(leaf)
        if axis is not None and not (
            isinstance(axis, int) and -len(shape) <= axis < len(shape) and shape[axis] == members
        ):
            raise ValueError(
                f"args{jax.tree_util.keystr(path)} must have {members} entries, one for each "
                f"member, along axis {axis!r}, but has shape {shape}. Give it args_axis None to "
                "share it."
            )
        found.append(None if axis is None else axis % len(shape))
    return [leaf for _, leaf in paths], tree, found


@dataclass(frozen=True)
class XLayout:
    """The structure of the extra states x, which a run holds as one real vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @property
    def groups(self) -> tuple[int, ...]:
        """How many entries of the vector each leaf has."""
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return tuple(prod(shape) * (1 + is_complex) for shape, is_complex in pairs)

    def flattened(self, x: Any, dtype: np.dtype, name: str) -> Array:
        """The vector of one member's x, or of its rates."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.tree.flatten_up_to(x)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a pytree like x0, whose structure is {self.tree}, got "
                f"{jax.tree.structure(x)}."
            ) from error
        parts = []
        for leaf, shape, is_complex in zip(leaves, self.shapes, self.is_complex, strict=True):
            if leaf.shape not in (shape, ()) or (jnp.iscomplexobj(leaf) and not is_complex):
                raise ValueError(
                    f"{name} has a leaf of shape {leaf.shape} and type {leaf.dtype}, where x0 has "
                    f"a {'complex' if is_complex else 'real'} one of shape {shape}."
                )
            leaf = jnp.broadcast_to(leaf, shape).ravel()
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return jnp.concatenate([part.astype(dtype) for part in parts])

    def rebuilt(self, vectors: Array) -> Any:
        """Undo `flattened`, along the last axis."""
        parts = jnp.split(vectors, list(accumulate(self.groups))[:-1], axis=-1)

        def leaf(part: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
            whole = jax.lax.complex(*jnp.split(part, 2, axis=-1)) if is_complex else part
            return whole.reshape((*part.shape[:-1], *shape))

        return jax.tree.unflatten(self.tree, list(map(leaf, parts, self.shapes, self.is_complex)))
