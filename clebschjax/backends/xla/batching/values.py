"""How a value is held for many members. One that they all share is a plain array."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import ceil_div
from clebschjax.core.unstable import Tracer

Shape: TypeAlias = tuple[int, ...]
Value: TypeAlias = Any
"""A plain array, or one that is `Batched` or `Written`."""

# On a CPU, XLA joins 8 parts in one loop, and 9 in ten calls.
_MOST_PARTS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batched:
    """An array with a further, last axis for the members."""

    array: Array


@dataclass(frozen=True)
class Written:
    """An array that is written out along some axes, where its zeros cost nothing.

    Attributes:
        aval: The type of one member's array.
        axes: Those axes, in rising order.
        entries: For each position on them None for zero, or else an array over the other axes and
            the members.
    """

    aval: Any
    axes: Shape
    entries: np.ndarray
    members: int

    @cached_property
    def batched(self) -> Batched:
        shape, first = self.aval.shape, self.axes[0]
        others = [k for k in range(len(shape)) if k not in self.axes]
        zero = lax.full((*(shape[k] for k in others), self.members), 0, self.aval.dtype)
        parts = [lax.expand_dims(zero if x is None else x, [first]) for x in self.entries.flat]
        while len(parts) > _MOST_PARTS:
            groups = np.array_split(np.arange(len(parts)), ceil_div(len(parts), _MOST_PARTS))
            joined = (lax.concatenate([parts[k] for k in group], first) for group in groups)
            parts = list(map(lax.optimization_barrier, joined))
        order = [*others[:first], *self.axes, *others[first:]]
        extent = *(shape[k] for k in order), self.members
        array = lax.reshape(lax.concatenate(parts, first), extent)
        return Batched(lax.transpose(array, (*np.argsort(order).tolist(), len(order))))


def varies(value: Value) -> bool:
    return isinstance(value, Batched | Written)


def is_constant(value: Value) -> bool:
    return not varies(value) and not isinstance(value, Tracer)


def spread(value: Value, members: int, shape: Shape | None = None) -> Array:
    """As one array with the members last, broadcast to a member's shape if one is given."""
    value = assembled(value)
    array = value.array if varies(value) else value
    own = np.shape(array)[: np.ndim(array) - varies(value)]
    shape = own if shape is None else shape
    axes = *range(len(own)), *[len(shape)] * varies(value)
    return lax.broadcast_in_dim(array, (*shape, members), axes)


def assembled(value: Value) -> Value:
    """The same value, no longer written out."""
    return value.batched if isinstance(value, Written) else value


def entries_along(value: Value, axes: Shape) -> np.ndarray:
    """A value's entries along some axes, which include any that it is written out along."""
    if isinstance(value, Written):
        table, done, shape = value.entries, list(value.axes), value.aval.shape
    else:
        table, done = np.empty((), object), []
        table[()] = value.array if varies(value) else value
        shape = np.shape(table[()])
    for axis in sorted({*axes}.difference(done)):
        place, finer = sum(k < axis for k in done), np.empty((*table.shape, shape[axis]), object)
        for index, entry in np.ndenumerate(table):
            for k, row in enumerate(() if entry is None else jnp.unstack(entry, axis=axis - place)):
                finer[(*index, k)] = row
        table, done = np.moveaxis(finer, -1, place), [*done, axis]
    return table


def added(a: Any, b: Any) -> Any:
    """The sum of two entries, of which None is zero."""
    return b if a is None else a if b is None else lax.add(a, b)
