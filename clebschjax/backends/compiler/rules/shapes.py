"""Operations that only rearrange entries, and so add nothing to a kernel."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import HUGE, is_bulky, is_long
from clebschjax.backends.compiler.arrays.positions import (
    Index,
    Shape,
    bounds,
    clamped,
    divided,
    flattened,
    shifted,
    unflattened,
)
from clebschjax.backends.compiler.arrays.stored import addressable
from clebschjax.backends.compiler.arrays.tables import (
    FEW,
    Derived,
    Table,
    Value,
    always,
    distinct,
    filled,
    is_lazy,
    is_local,
    read,
    require_unrollable,
    whole,
)
from clebschjax.backends.compiler.graph import INDEX, Graph, Node
from clebschjax.backends.compiler.translate import KernelVisit, rule


def _view(
    array: Value,
    shape: Shape,
    rearrange: Callable[[np.ndarray], np.ndarray],
    source: Callable[[Index], Index],
) -> Value:
    """The rearranged array. A table stays one, whose entries are those at their `source`."""
    if not isinstance(array, Table):
        return rearrange(array)

    def at(index: Index) -> numbers.Number:
        return array.at(source(index))

    if prod(shape) <= FEW:
        return filled(shape, map(at, np.ndindex(shape)))
    if not is_lazy(array):
        return rearrange(array.whole())
    # NumPy is quicker than a read of each entry, unless it must write out many that are not kept.
    quick = array.size <= 4 * prod(shape)
    return Derived([array], shape, at, (lambda: rearrange(array.whole())) if quick else None)


def reshaped(array: Value, shape: Shape) -> Value:
    if isinstance(few := array, np.ndarray) and few.size > HUGE and 1 < distinct(few).size <= FEW:
        # NumPy would write out an array that repeats.
        array = Derived([few], few.shape, partial(read, few), lambda: few)

    def source(index: Index) -> Index:
        return unflattened(flattened(index, shape), array.shape)

    return _view(array, shape, lambda x: x.reshape(shape), source)


@rule("reshape", ignoring=["new_sizes"])
def _reshape(visit: KernelVisit, array: Value, *, dimensions: Sequence[int] | None) -> Value:
    return reshaped(array if dimensions is None else transposed(array, dimensions), visit.shape)


@rule("squeeze", ignoring=["dimensions"])
def _squeeze(visit: KernelVisit, array: Value) -> Value:
    return reshaped(array, visit.shape)


def transposed(array: Value, order: Sequence[int]) -> Value:
    shape, back = tuple(array.shape[axis] for axis in order), np.argsort(order)
    return _view(array, shape, lambda x: x.transpose(order), lambda index: [index[k] for k in back])


@rule("transpose")
def _transpose(visit: KernelVisit, array: Value, *, permutation: Sequence[int]) -> Value:
    return transposed(array, permutation)


@rule("broadcast_in_dim")
def _broadcast(
    visit: KernelVisit, array: Value, *, shape: Shape, broadcast_dimensions: Shape
) -> Value:
    lengths = dict(zip(broadcast_dimensions, array.shape, strict=True))
    order, kept = np.argsort(broadcast_dimensions), [lengths.get(k, 1) for k in range(len(shape))]
    return _view(
        array,
        shape,
        lambda x: np.broadcast_to(x.transpose(order).reshape(kept), shape),
        lambda index: [index[k] if n == shape[k] else 0 for k, n in lengths.items()],
    )


def _sliced(array: Value, ranges: Sequence[range]) -> Value:
    slices = [slice(x.start, None if x.stop < 0 else x.stop, x.step) for x in ranges]
    return _view(
        array,
        tuple(map(len, ranges)),
        lambda x: x[(*slices, ...)],
        lambda index: [shifted(i, x.start, x.step) for i, x in zip(index, ranges, strict=True)],
    )


@rule("slice")
def _slice(
    visit: KernelVisit,
    array: Value,
    *,
    start_indices: Shape,
    limit_indices: Shape,
    strides: Shape | None,
) -> Value:
    steps = strides or [1] * len(array.shape)
    return _sliced(array, list(map(range, start_indices, limit_indices, steps)))


@rule("rev")
def _reverse(visit: KernelVisit, array: Value, *, dimensions: Shape) -> Value:
    ranges = [range(n)[:: -1 if axis in dimensions else 1] for axis, n in enumerate(array.shape)]
    return _sliced(array, ranges)


def _pieces(array: Value, sizes: Sequence[int], axis: int) -> list[Value]:
    ranges = list(map(range, array.shape))
    edges = pairwise(accumulate(map(int, sizes), initial=0))
    return [_sliced(array, [*ranges[:axis], range(*ends), *ranges[axis + 1 :]]) for ends in edges]


@rule("split")
def _split(visit: KernelVisit, array: Value, *, sizes: Shape, axis: int) -> list[Value]:
    return _pieces(array, sizes, axis)


@rule("unstack")
def _unstack(visit: KernelVisit, array: Value, *, axis: int) -> list[Value]:
    return [reshaped(x, visit.shape) for x in _pieces(array, [1] * array.shape[axis], axis)]


@rule("concatenate")
def _concatenate(visit: KernelVisit, *arrays: Value, dimension: int) -> Value:
    tables = [x for x in arrays if isinstance(x, Table) and is_lazy(x)]
    is_any_long = any(is_long(x.shape) and is_lazy(x) for x in arrays)
    on_sites = is_any_long and visit.graph.sites is not None
    if on_sites or sum(x.size for x in tables) > HUGE or any(map(is_local, tables)):
        return _joined(visit, arrays, dimension)
    require_unrollable(visit.shape)
    return np.concatenate(list(map(whole, arrays)), dimension)


def _joined(visit: KernelVisit, arrays: Sequence[Value], axis: int) -> Table:
    """A table that reads each array that a position may lie in, and keeps one entry."""
    kept = (x if is_lazy(x) else whole(x) for x in arrays if x.size)
    pieces = [addressable(visit.graph, x, visit.dtype) for x in kept]
    starts = list(accumulate((x.shape[axis] for x in pieces), initial=0))

    def at(index: Index) -> numbers.Number:
        i, entry = index[axis], None
        low, high = bounds(i)
        for piece, (start, stop) in zip(pieces, pairwise(starts), strict=True):
            if start <= high and low < stop:
                own = clamped(shifted(i, -start), stop - start)
                found = read(piece, [*index[:axis], own, *index[axis + 1 :]])
                entry = found if entry is None else numbers.select(s.le(start, i), found, entry)
        return entry

    return Derived(pieces, visit.shape, at, lambda: np.concatenate(list(map(whole, pieces)), axis))


@rule("stack")
def _stack(visit: KernelVisit, *arrays: Value, axis: int) -> Value:
    layer = *visit.shape[:axis], 1, *visit.shape[axis + 1 :]
    return _concatenate(visit, *(reshaped(x, layer) for x in arrays), dimension=axis)


@rule("tile")
def _tile(visit: KernelVisit, array: Value, *, reps: Shape) -> Value:
    if prod(visit.shape) <= HUGE and not is_local(array):
        return np.tile(whole(array), reps)
    copies = tuple(n for pair in zip(reps, array.shape, strict=True) for n in pair)
    axes = tuple(range(1, len(copies), 2))
    return reshaped(_broadcast(visit, array, shape=copies, broadcast_dimensions=axes), visit.shape)


@rule("pad")
def _pad(
    visit: KernelVisit, array: Value, value: Value, *, padding_config: Sequence[Shape]
) -> Value:
    is_large = is_long if is_local(array) else is_bulky
    if is_lazy(array) and is_large(visit.shape):
        return _padded(visit, array, value, padding_config)
    if array.size and prod(visit.shape) > 4 * HUGE:  # Its padding is too much to write out.
        return _padded(visit, whole(array), value, padding_config)
    padded = np.full(require_unrollable(visit.shape), whole(value)[()], object)
    places = [
        low + (1 + interior) * np.arange(length)
        for length, (low, _, interior) in zip(array.shape, padding_config, strict=True)
    ]
    inside = [(x >= 0) & (x < length) for x, length in zip(places, visit.shape, strict=True)]
    targets = np.ix_(*(x[kept] for x, kept in zip(places, inside, strict=True)))
    padded[targets] = whole(array)[np.ix_(*inside)]
    return padded


def _padded(visit: KernelVisit, array: Value, value: Value, padding: Sequence[Shape]) -> Table:
    array = addressable(visit.graph, array, visit.dtype)

    def at(index: Index) -> numbers.Number:
        source, inside = [], always(visit.graph)
        for i, length, (before, _, between) in zip(index, array.shape, padding, strict=True):
            i, span = shifted(i, -before), (length - 1) * (between + 1) + 1
            low, high = bounds(i)
            if high < 0 or low >= span:
                return read(value, ())
            own, _ = divided(clamped(i, span), between + 1)
            missed = shifted(own, i, -between - 1)
            if isinstance(missed, Node):
                inside = s.both(inside, s.eq(missed, 0))
            elif missed:
                return read(value, ())
            source.append(own)
        return numbers.select(inside, read(array, source), read(value, ()))

    return Derived([array, value], visit.shape, at)


@rule("iota", ignoring=["dtype"])
def _iota(visit: KernelVisit, *, shape: Shape, dimension: int) -> Value:
    def at(index: Index) -> numbers.Number:
        i = index[dimension]
        node = i if isinstance(i, Node) else visit.graph.constant(i, INDEX)
        return numbers.convert(node, visit.dtype)

    table = Table(shape, at)
    return table if table.size > FEW else table.whole()


def zeros(graph: Graph, aval: Any) -> Value:
    return np.broadcast_to(filled((), [numbers.constant(graph, 0, aval.dtype)]), aval.shape)


@rule("empty", "empty2", ignoring=["shape", "dtype", "memory_space"])
def _empty(visit: KernelVisit) -> Value:
    return zeros(visit.graph, *visit.out_avals)
