"""Reading and writing parts of an array.

If each member has a place of its own, XLA would transpose the whole array to gather or scatter.
So these choose among a few rows, or else address the flat array entry by entry.
"""

from math import prod

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.backends.xla.batching.interpreter import BatchVisit, rule
from clebschjax.backends.xla.batching.values import Batched, Shape, Value, varies

# On a CPU a choice among 4 rows takes 0.6 of a scatter's time, and among 16 over twice it.
_FEW_ROWS = 4


@rule("dynamic_slice")
def _dynamic_slice(visit: BatchVisit, x: Value, *starts: Value) -> list[Value] | None:
    if not any(map(varies, starts)):
        sizes = *visit.shape, visit.members
        return visit.bind(x.array, *starts, _first_member(visit), slice_sizes=sizes)
    shape, window = visit.in_avals[0].shape, visit.shape
    if not (varies(x) and _is_addressable(visit, shape, window)):
        return None
    places = _places(visit, shape, window, _clamped(visit, shape, window, dict(enumerate(starts))))
    entries = x.array.ravel().at[places]
    return [Batched(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))]


@rule("dynamic_update_slice")
def _dynamic_update(visit: BatchVisit, x: Value, new: Value, *starts: Value) -> list[Value] | None:
    if not any(map(varies, starts)):
        return visit.bind(visit.spread(x), visit.spread(new), *starts, _first_member(visit))
    shape, window = visit.shape, visit.in_avals[1].shape
    if not _is_addressable(visit, shape, window):
        return None
    corner = _clamped(visit, shape, window, dict(enumerate(starts)))
    return _updated(visit, visit.spread(x), visit.spread(new), corner, None)


@rule("gather")
def _gather(visit: BatchVisit, x: Value, index: Value) -> list[Value] | None:
    if varies(index):
        return None
    numbers, sizes = visit.params["dimension_numbers"], visit.params["slice_sizes"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(visit.shape)))
    sizes = *sizes, visit.members
    return visit.bind(x.array, index, dimension_numbers=numbers, slice_sizes=sizes)


@rule("scatter", "scatter-add")
def _scatter(visit: BatchVisit, x: Value, index: Value, new: Value) -> list[Value] | None:
    if varies(index):
        return _set_own(visit, x, index, new) if visit.name == "scatter" else None
    numbers, new = visit.params["dimension_numbers"], visit.spread(new)
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, new.ndim - 1))
    return visit.bind(visit.spread(x), index, new, dimension_numbers=numbers)


def _set_own(visit: BatchVisit, x: Value, index: Value, new: Value) -> list[Value] | None:
    """`x.at[i].set(new, mode="drop")`, or None for any other scatter."""
    numbers, (_, indices, update) = visit.params["dimension_numbers"], visit.in_avals
    shape, lengths = visit.shape, iter(update.shape)
    drops = visit.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    is_plain = indices.ndim == 1 and visit.params["update_jaxpr"] is None
    if not (drops and is_plain):
        return None
    window = tuple(
        1 if k in numbers.inserted_window_dims else next(lengths) for k in range(len(shape))
    )
    if not _is_addressable(visit, shape, window):
        return None
    given = dict(
        zip(numbers.scatter_dims_to_operand_dims, jnp.unstack(visit.spread(index)), strict=True)
    )
    corner = _clamped(visit, shape, window, {k: Batched(i) for k, i in given.items()})
    inside = jnp.ones(visit.members, bool)
    for k, i in given.items():
        inside &= i == corner.get(k, 0)
    new = visit.spread(new).reshape(*window, visit.members)
    return _updated(visit, visit.spread(x), new, corner, inside)


def _first_member(visit: BatchVisit) -> np.ndarray:
    """Its index, in the type of an equation's own indices."""
    return np.zeros((), visit.in_avals[-1].dtype if visit.shape else np.int32)


def _is_addressable(visit: BatchVisit, shape: Shape, window: Shape) -> bool:
    """An `int32` must reach to twice the size, since a dropped update is sent beyond the end."""
    return min(window, default=0) > 0 and prod(shape) * visit.members < 2**30


def _clamped(
    visit: BatchVisit, shape: Shape, window: Shape, starts: dict[int, Value]
) -> dict[int, Array]:
    """Where a window starts within the array, along the axes that it does not fill."""

    def clamped(start: Array, room: int) -> Array:
        return jnp.clip(start, 0, min(room, jnp.iinfo(start.dtype).max)).astype(np.int32)

    return {
        k: clamped(visit.spread(x), shape[k] - window[k])
        for k, x in starts.items()
        if shape[k] > window[k]
    }


def _places(visit: BatchVisit, shape: Shape, window: Shape, corner: dict[int, Array]) -> Array:
    """Those of a window's entries in the flat array."""
    members = visit.members
    first = lax.iota(np.int32, members)
    for k, start in corner.items():
        first += start * (prod(shape[k + 1 :]) * members)
    offsets = members * np.ravel_multi_index(tuple(np.indices(window)), shape)
    return visit.spread(Batched(first), window) + visit.spread(np.int32(offsets), window)


def _updated(
    visit: BatchVisit, x: Array, new: Array, corner: dict[int, Array], wanted: Array | None
) -> list[Value]:
    shape, window = x.shape[:-1], new.shape[:-1]
    if corner.keys() == {0} and window == (1, *shape[1:]) and shape[0] <= _FEW_ROWS:
        row = corner[0] if wanted is None else jnp.where(wanted, corner[0], -1)
        chosen = lax.broadcasted_iota(np.int32, x.shape, 0) == visit.spread(Batched(row), shape)
        return [Batched(lax.select(chosen, visit.spread(Batched(new), shape), x))]
    places = _places(visit, shape, window, corner)
    if wanted is not None:
        places = jnp.where(visit.spread(Batched(wanted), window), places, places + x.size)
    entries = x.ravel().at[places]
    flat = entries.set(new, mode="drop", unique_indices=True, wrap_negative_indices=False)
    return [Batched(flat.reshape(x.shape))]
