"""Reading and updating arrays at positions that are computed."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode as Mode

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.nests import is_bulky, is_long
from clebschjax.backends.compiler.arrays.positions import Index, Shape, known, shifted
from clebschjax.backends.compiler.arrays.stored import Stored, indexable, writable
from clebschjax.backends.compiler.arrays.tables import (
    MANY,
    Derived,
    Table,
    Value,
    always,
    filled,
    is_lazy,
    is_local,
    read,
    unrolled,
)
from clebschjax.backends.compiler.graph import INDEX, Node
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.translate import Site, call, rule
from clebschjax.backends.rules.shapes import reshaped

_HINTS = "indices_are_sorted", "unique_indices"
SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"


class _Window(NamedTuple):
    """Where a window starts once it is moved within bounds, and whether it was there before."""

    start: Index
    inside: Node

    def at(self, offset: Index) -> Index:
        return list(map(shifted, self.start, offset))


def _window(site: Site, start: Sequence[int | Node], sizes: Shape, shape: Shape) -> _Window:
    moved, inside = [], always(site.graph)
    for i, size, length in zip(start, sizes, shape, strict=True):
        if isinstance(i, Node):
            last = min(length - size, np.iinfo(i.dtype).max)
            inside = s.both(inside, s.both(s.le(0, i), s.le(i, last)))
            i = known(s.convert(s.minimum(s.maximum(i, 0), last), INDEX)) if last else 0
        moved.append(i)
    return _Window(moved, inside)


def _readable(site: Site, array: Value, windows: Sequence[_Window]) -> Value:
    axes = {k for x in windows for k, i in enumerate(x.start) if isinstance(i, Node)}
    return indexable(site.graph, array, site.dtype, axes)


def _selection(
    site: Site, array: Value, start: Sequence[Value], at: Callable[[Index], Number]
) -> Value:
    """One window of an array. A large window of a table is read only where it is needed."""
    is_large = prod(site.shape) > MANY or (is_local(array) and is_bulky(site.shape))
    if isinstance(array, Table) and is_lazy(array) and is_large:
        return Derived([array, *start], site.shape, at)
    return filled(site.shape, map(at, np.ndindex(site.shape)))


@rule("dynamic_slice")
def _dynamic_slice(site: Site, array: Value, *start: Value, slice_sizes: Shape) -> Value:
    window = _window(site, [read(i, ()) for i in start], slice_sizes, array.shape)
    array = _readable(site, array, [window])
    return _selection(site, array, start, lambda offset: read(array, window.at(offset)))


def _windows(
    site: Site, shape: Shape, indices: Value, sizes: Shape, axes: Shape, pairs: dict[int, int]
) -> dict[Shape, _Window]:
    """For each vector of indices, the window that it starts along `axes`.

    `pairs` maps the batch axes of the array to those of the indices.
    """
    windows, vectors = {}, unrolled(indices)
    for position in np.ndindex(vectors.shape[:-1]):
        start: dict[int, Any] = {axis: position[other] for axis, other in pairs.items()}
        start.update(zip(axes, vectors[position], strict=True))
        windows[position] = _window(
            site, [start.get(k, 0) for k in range(len(shape))], sizes, shape
        )
    return windows


def _located(
    index: Index, window_axes: Shape, spanned: Sequence[int], rank: int
) -> tuple[Any, Index]:
    """For an entry of a gather's result or a scatter's updates: its window and its offset."""
    offsets = {axis: index[k] for axis, k in zip(spanned, window_axes, strict=True)}
    position = tuple(i for k, i in enumerate(index) if k not in window_axes)
    return position, [offsets.get(axis, 0) for axis in range(rank)]


@rule("gather", ignoring=_HINTS)
def _gather(
    site: Site,
    array: Value,
    indices: Value,
    *,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Mode,
    fill_value: Any,
) -> Value:
    if mode not in (Mode.CLIP, Mode.PROMISE_IN_BOUNDS, Mode.FILL_OR_DROP) or not array.size:
        raise site.refuse(f"with mode={mode} on shape {array.shape}")
    d, rank = dimension_numbers, len(array.shape)
    pairs = dict(zip(d.operand_batching_dims, d.start_indices_batching_dims, strict=True))
    windows = _windows(site, array.shape, indices, slice_sizes, d.start_index_map, pairs)
    spanned = [k for k in range(rank) if k not in d.collapsed_slice_dims and k not in pairs]
    array = _readable(site, array, list(windows.values()))

    def entry(index: Index) -> Number:
        position, offset = _located(index, d.offset_dims, spanned, rank)
        window = windows[position] if len(windows) > 1 else next(iter(windows.values()))
        found = read(array, window.at(offset))
        if mode != Mode.FILL_OR_DROP:
            return found
        fill = numbers.constant(site.graph, np.asarray(fill_value).astype(site.dtype), site.dtype)
        return numbers.select(window.inside, found, fill)

    if len(windows) == 1:
        return _selection(site, array, [indices], entry)
    return filled(site.shape, map(entry, np.ndindex(site.shape)))


class _Update(NamedTuple):
    place: Index
    value: Number
    wanted: Node


@rule("dynamic_update_slice")
def _dynamic_update(site: Site, array: Value, update: Value, *start: Value) -> Value:
    window = _window(site, [read(i, ()) for i in start], update.shape, array.shape)
    if is_long(update.shape) and isinstance(update, Table):
        return writable(site.graph, array, site.dtype).fill(update, site.graph.mask, window.start)
    entries = np.ndenumerate(unrolled(update))
    return _updated(site, array, [_Update(window.at(i), x, always(site.graph)) for i, x in entries])


@rule(*SCATTERS, ignoring=_HINTS)
def _scatter(
    site: Site,
    array: Value,
    indices: Value,
    updates: Value,
    *,
    dimension_numbers: Any,
    update_jaxpr: Any,
    update_consts: Any,
    mode: Mode,
) -> Value:
    if mode not in (Mode.CLIP, Mode.PROMISE_IN_BOUNDS, Mode.FILL_OR_DROP) or len(update_consts):
        raise site.refuse(f"with mode={mode} and {len(update_consts)} constants")
    if not array.size:
        return array
    d, rank = dimension_numbers, len(array.shape)
    pairs = dict(zip(d.operand_batching_dims, d.scatter_indices_batching_dims, strict=True))
    spanned = [k for k in range(rank) if k not in d.inserted_window_dims and k not in pairs]
    lengths = {
        axis: updates.shape[k] for axis, k in zip(spanned, d.update_window_dims, strict=True)
    }
    sizes = tuple(lengths.get(axis, 1) for axis in range(rank))
    windows = _windows(site, array.shape, indices, sizes, d.scatter_dims_to_operand_dims, pairs)

    def wanted(window: _Window) -> Node:
        return always(site.graph) if mode == Mode.CLIP else window.inside

    replaces = update_jaxpr is None and len(windows) == 1
    if replaces and isinstance(updates, Table) and updates.size > MANY and is_long(sizes):
        (window,), block = windows.values(), reshaped(updates, sizes)
        mask = s.both(site.graph.mask, wanted(window))
        return writable(site.graph, array, site.dtype).fill(block, mask, window.start)

    def update(index: Index, value: Number) -> _Update:
        position, offset = _located(index, d.update_window_dims, spanned, rank)
        return _Update(windows[position].at(offset), value, wanted(windows[position]))

    def combine(old: Number, new: Number) -> Number:
        return read(call(site.graph, update_jaxpr, [filled((), [x]) for x in (old, new)])[0], ())

    changes = [update(*entry) for entry in np.ndenumerate(unrolled(updates))]
    if replaces:
        return _updated(site, array, changes)
    return _updated(site, array, changes, (lambda _, new: new) if update_jaxpr is None else combine)


def _updated(
    site: Site,
    array: Value,
    updates: Sequence[_Update],
    combine: Callable[[Number, Number], Number] | None = None,
) -> Value:
    """Apply updates in turn. Without `combine` they replace distinct entries, all or none."""
    if not updates:
        return array
    computed = any(isinstance(i, Node) for update in updates for i in update.place)
    large = array.size > MANY or is_bulky(array.shape)
    large = large and (computed or isinstance(array, Table) or not array.strides[0])
    if not (large or (isinstance(array, Stored) and array.is_writable)):
        entries = unrolled(array).copy()
        for update in updates:
            for index, wanted in _candidates(update, array.shape):
                old = entries[index]
                new = update.value if combine is None else combine(old, update.value)
                entries[index] = numbers.select(wanted, new, old)
        return entries

    stored, mask = writable(site.graph, array, site.dtype), site.graph.mask
    if combine is None:
        stored.write([update[:2] for update in updates], s.both(mask, updates[0].wanted))
        return stored.renewed()
    for place, value, wanted in updates:
        stored.write([(place, combine(stored.at(place), value))], s.both(mask, wanted))
        stored = stored.renewed()
    return stored


def _candidates(update: _Update, shape: Shape) -> Iterator[tuple[Shape, Node]]:
    """The entries that an update may hit, each with the condition on which it does."""
    spans = [
        range(n) if isinstance(i, Node) else [i] for i, n in zip(update.place, shape, strict=True)
    ]
    for index in product(*spans):
        wanted = update.wanted
        for i, k in zip(update.place, index, strict=True):
            wanted = s.both(wanted, s.eq(i, k)) if isinstance(i, Node) else wanted
        yield index, wanted
