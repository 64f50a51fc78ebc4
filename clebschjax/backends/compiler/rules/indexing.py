"""Reading and updating arrays at positions that are computed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode as Mode

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import Division, is_bulky, is_long
from clebschjax.backends.compiler.arrays.nests import counted
from clebschjax.backends.compiler.arrays.positions import Index, Shape, known, shifted, unflattened
from clebschjax.backends.compiler.arrays.stored import (
    Stored,
    addressable,
    indexable,
    settled,
    writable,
)
from clebschjax.backends.compiler.arrays.tables import (
    FEW,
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
from clebschjax.backends.compiler.rules.shapes import reshaped
from clebschjax.backends.compiler.translate import KernelVisit, rule
from clebschjax.jaxprs.primitives import SCATTERS

_HINTS = "indices_are_sorted", "unique_indices"
# More windows than this are visited in a loop, on a lattice and elsewhere. Written out, known
# indices cost nothing at run time, but the code grows with them and cannot fill a lattice's lanes.
_FEW_WINDOWS, _MOST_WINDOWS = 48, 4096

Combine = Callable[[Number, Number], Number]


class _Window(NamedTuple):
    """Where a window starts once it is moved within bounds, and whether it was there before."""

    start: Index
    inside: Node

    def at(self, offset: Index) -> Index:
        return list(map(shifted, self.start, offset))


def _window(visit: KernelVisit, start: Sequence[int | Node], sizes: Shape) -> _Window:
    """One in the first operand."""
    moved, inside = [], always(visit.graph)
    for i, size, length in zip(start, sizes, visit.in_avals[0].shape, strict=True):
        if isinstance(i, Node):
            last = min(length - size, np.iinfo(i.dtype).max)
            inside = s.both(inside, s.both(s.le(0, i), s.le(i, last)))
            i = known(s.convert(s.minimum(s.maximum(i, 0), last), INDEX)) if last else 0
        moved.append(i)
    return _Window(moved, inside)


def _computed(windows: Iterable[_Window]) -> set[int]:
    return {k for x in windows for k, i in enumerate(x.start) if isinstance(i, Node)}


def _selection(
    visit: KernelVisit, array: Value, start: Sequence[Value], at: Callable[[Index], Number]
) -> Value:
    """One window of an array. A large window of a table is read only where it is needed."""
    is_large = prod(visit.shape) > MANY or (is_local(array) and is_bulky(visit.shape))
    if isinstance(array, Table) and is_lazy(array) and is_large:
        return Derived([array, *start], visit.shape, at)
    return filled(visit.shape, map(at, np.ndindex(visit.shape)))


@rule("dynamic_slice")
def _dynamic_slice(visit: KernelVisit, array: Value, *start: Value, slice_sizes: Shape) -> Value:
    window = _window(visit, [read(i, ()) for i in start], slice_sizes)
    array = indexable(visit.graph, array, visit.dtype, _computed([window]))
    return _selection(visit, array, start, lambda offset: read(array, window.at(offset)))


class _Windows:
    """Those of a gather or a scatter: for each vector of indices, the window that it starts.

    Args:
        dimensions: The `dimension_numbers`, whose fields differ between the two only in name.
        contents: The shape of what the windows hold: a gather's result, or a scatter's updates.
    """

    def __init__(
        self, visit: KernelVisit, indices: Value, dimensions: Any, contents: Shape
    ) -> None:
        self._visit, self._shape = visit, visit.in_avals[0].shape
        self._window_axes, dropped, self._axes, batch_axes, batch_axes_of_indices = dimensions
        self._pairs = dict(zip(batch_axes, batch_axes_of_indices, strict=True))
        self._spanned = [k for k in range(len(self._shape)) if k not in (*dropped, *batch_axes)]
        self.sizes = tuple(self._within(contents, otherwise=1))
        self.positions, self._known = indices.shape[:-1], dict[Any, _Window]()
        most = _MOST_WINDOWS if visit.graph.sites is None else _FEW_WINDOWS
        self.are_many = is_long(self.positions) and prod(self.positions) > most
        self.indices = (
            addressable(visit.graph, indices, visit.type_of(1)) if self.are_many else indices
        )
        if not self.are_many:
            self._known = {x: self.at(x) for x in np.ndindex(self.positions)}

    def at(self, position: Index) -> _Window:
        if len(self._known) == 1:
            return next(iter(self._known.values()))
        if tuple(position) in self._known:
            return self._known[tuple(position)]
        start: dict[int, Any] = {axis: position[other] for axis, other in self._pairs.items()}
        start |= {axis: read(self.indices, [*position, k]) for k, axis in enumerate(self._axes)}
        corner = [start.get(axis, 0) for axis in range(len(self._shape))]
        return _window(self._visit, corner, self.sizes)

    def computed_axes(self) -> set[int]:
        """Those of the array on which not all starts are known."""
        return {*self._axes, *self._pairs} if self.are_many else _computed(self._known.values())

    def locate(self, index: Index) -> tuple[Index, Node]:
        """Where an entry of a result or of the updates belongs, and whether that is inside."""
        window = self.at([i for k, i in enumerate(index) if k not in self._window_axes])
        return window.at(self._within(index, otherwise=0)), window.inside

    def _within(self, index: Index, otherwise: int) -> list[Any]:
        """From an entry for each axis of the contents to one for each axis of the array."""
        own = {axis: index[k] for axis, k in zip(self._spanned, self._window_axes, strict=True)}
        return [own.get(axis, otherwise) for axis in range(len(self._shape))]


@rule("gather", ignoring=[*_HINTS, "slice_sizes"])
def _gather(
    visit: KernelVisit,
    array: Value,
    indices: Value,
    *,
    dimension_numbers: Any,
    mode: Mode,
    fill_value: Any,
) -> Value:
    if mode not in (Mode.CLIP, Mode.PROMISE_IN_BOUNDS, Mode.FILL_OR_DROP) or not array.size:
        raise visit.refuse(f"with mode={mode} on shape {array.shape}")
    windows = _Windows(visit, indices, dimension_numbers, visit.shape)
    if windows.are_many and isinstance(array, Table) and array.work:
        array = settled(visit.graph, array, visit.dtype)
    array = indexable(visit.graph, array, visit.dtype, windows.computed_axes())

    def entry(index: Index) -> Number:
        place, inside = windows.locate(index)
        if mode != Mode.FILL_OR_DROP:
            return read(array, place)
        fill = visit.number(np.asarray(fill_value).astype(visit.dtype))
        return numbers.select(inside, read(array, place), fill)

    if windows.are_many:
        table = Derived([array, windows.indices], visit.shape, entry)
        return table if is_lazy(table) else table.whole()
    if prod(windows.positions) == 1:
        return _selection(visit, array, [indices], entry)
    return filled(visit.shape, map(entry, np.ndindex(visit.shape)))


class _Update(NamedTuple):
    place: Index
    value: Number
    wanted: Node


@rule("dynamic_update_slice")
def _dynamic_update(visit: KernelVisit, array: Value, update: Value, *start: Value) -> Value:
    graph, window = visit.graph, _window(visit, [read(i, ()) for i in start], update.shape)
    if is_long(update.shape) and (isinstance(update, Table) or update.size > MANY):
        return writable(graph, array, visit.dtype).fill(update, graph.mask, window.start)
    entries = np.ndenumerate(unrolled(update))
    return _updated(visit, array, [_Update(window.at(i), x, always(graph)) for i, x in entries])


@rule(*SCATTERS, ignoring=_HINTS)
def _scatter(
    visit: KernelVisit,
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
        raise visit.refuse(f"with mode={mode} and {len(update_consts)} constants")
    if not array.size:
        return array
    windows = _Windows(visit, indices, dimension_numbers, updates.shape)

    def wanted(inside: Node) -> Node:
        return always(visit.graph) if mode == Mode.CLIP else inside

    replaces = update_jaxpr is None and prod(windows.positions) == 1
    if replaces and updates.size > MANY and is_long(windows.sizes):
        window, block = windows.at([]), reshaped(updates, windows.sizes)
        mask = s.both(visit.graph.mask, wanted(window.inside))
        return writable(visit.graph, array, visit.dtype).fill(block, mask, window.start)

    def update(index: Index) -> _Update:
        place, inside = windows.locate(index)
        return _Update(place, read(updates, index), wanted(inside))

    def combine(old: Number, new: Number) -> Number:
        if update_jaxpr is None:
            return new
        return read(visit.run(update_jaxpr, [filled((), [x]) for x in (old, new)])[0], ())

    if windows.are_many and updates.size:
        updates = addressable(visit.graph, updates, visit.dtype)
        return _updated_in_a_loop(visit, array, Division(updates.shape, FEW), update, combine)
    updates = unrolled(updates)
    changes = list(map(update, np.ndindex(updates.shape)))
    return _updated(visit, array, changes, None if replaces else combine)


def _updated_in_a_loop(
    visit: KernelVisit,
    array: Value,
    division: Division,
    update: Callable[[Index], _Update],
    combine: Combine,
) -> Value:
    """Two updates may meet in one entry, so the turns follow each other."""
    graph = visit.graph
    stored = writable(graph, array, visit.dtype)

    def turn(i: Node, _: list[Node]) -> list[Node]:
        graph.renew(stored.buffer)
        indices = division.indices(unflattened(i, division.counts))
        _combined(visit, stored.renewed(), list(map(update, indices)), combine)
        return []

    graph.renew(stored.buffer)
    counted(graph, prod(division.counts), turn, [])
    return stored.renewed()


def _updated(
    visit: KernelVisit, array: Value, updates: Sequence[_Update], combine: Combine | None = None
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

    stored = writable(visit.graph, array, visit.dtype)
    if combine is not None:
        return _combined(visit, stored, updates, combine)
    stored.write([update[:2] for update in updates], s.both(visit.graph.mask, updates[0].wanted))
    return stored.renewed()


def _combined(
    visit: KernelVisit, stored: Stored, updates: Sequence[_Update], combine: Combine
) -> Stored:
    for place, value, wanted in updates:
        stored.write([(place, combine(stored.at(place), value))], s.both(visit.graph.mask, wanted))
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
