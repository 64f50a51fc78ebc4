"""Sums, products and other reductions along axes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import accumulate, chain
from math import prod
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import is_long
from clebschjax.backends.compiler.arrays.folds import Reduction
from clebschjax.backends.compiler.arrays.positions import Index, Shape
from clebschjax.backends.compiler.arrays.stored import beside
from clebschjax.backends.compiler.arrays.tables import Value, filled, is_lazy, read, unrolled
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.translate import KernelVisit, rule

_OPERATIONS = {
    "reduce_prod": numbers.mul,
    "reduce_max": s.maximum,
    "reduce_min": s.minimum,
    "reduce_and": s.both,
    "reduce_or": s.either,
    "reduce_xor": s.xor,
}
_RUNNING = {"cumsum": numbers.add, "cumprod": numbers.mul, "cummax": s.maximum, "cummin": s.minimum}


def rows(array: Value, axes: Sequence[int]) -> list[list[Number]]:
    """The entries along some axes, for each position on the others."""
    others = [axis for axis in range(len(array.shape)) if axis not in axes]
    lengths = (prod(array.shape[axis] for axis in group) for group in (others, axes))
    return unrolled(array).transpose([*others, *axes]).reshape(*lengths).tolist()


def from_rows(shape: Shape, axis: int, lines: Iterable[Iterable[Number]]) -> np.ndarray:
    """Undo `rows` along one axis."""
    moved = *shape[:axis], *shape[axis + 1 :], shape[axis]
    return np.moveaxis(filled(moved, chain.from_iterable(lines)), -1, axis)


@rule("reduce_sum")
def _sum(visit: KernelVisit, array: Value, *, axes: Shape) -> Value:
    zero = visit.number(0)
    return _reduced(visit, array, axes, partial(numbers.total, zero=zero))


@rule(*_OPERATIONS)
def _reduce(visit: KernelVisit, array: Value, *, axes: Shape) -> Value:
    if visit.dtype.kind == "c" and visit.name != "reduce_prod":
        raise visit.refuse(f"on {visit.dtype}")

    def combine(terms: Sequence[Number]) -> Number:
        if visit.name not in ("reduce_prod", "reduce_xor"):
            terms = list(dict.fromkeys(terms))
        return reduce(_OPERATIONS[visit.name], terms) if terms else _identity(visit)

    return _reduced(visit, array, axes, combine)


def _reduced(
    visit: KernelVisit, array: Value, axes: Shape, combine: Callable[[Sequence[Number]], Number]
) -> Value:
    lengths = tuple(array.shape[axis] for axis in axes)
    is_on_sites = visit.graph.sites is not None and is_long(lengths) and is_lazy(array)
    if isinstance(array, np.ndarray) and not is_on_sites:
        # Along an axis on which the array repeats, so does the result.
        once = [slice(None if step or k in axes else 1) for k, step in enumerate(array.strides)]
        few = array[(*once, ...)]
        shape = tuple(n for k, n in enumerate(few.shape) if k not in axes)
        return np.broadcast_to(filled(shape, map(combine, rows(few, axes))), visit.shape)
    if not is_long(array.shape):
        return filled(visit.shape, map(combine, rows(array, axes)))
    order = np.argsort([*(k for k in range(len(array.shape)) if k not in axes), *axes])

    def term(index: Index, k: Index) -> Number:
        positions = *index, *k
        return read(array, [positions[axis] for axis in order])

    with beside(visit.graph, [array]):
        return Reduction(visit.graph, visit.shape, visit.dtype, lengths, term, combine).result()


def _identity(visit: KernelVisit) -> Number:
    name, dtype = visit.name, visit.dtype
    if name in ("reduce_max", "reduce_min"):
        ends: tuple[Any, Any] = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
        if dtype.kind in "iu":
            ends = np.iinfo(dtype).min, np.iinfo(dtype).max
        return visit.graph.constant(ends[name == "reduce_min"], dtype)
    value = numbers.constant(visit.graph, int(name == "reduce_prod"), dtype)
    return s.invert(value) if name == "reduce_and" else value


@rule(*_RUNNING)
def _running(visit: KernelVisit, array: Value, *, axis: int, reverse: bool) -> Value:
    if visit.dtype.kind == "c" and visit.name in ("cummax", "cummin"):
        raise visit.refuse(f"on {visit.dtype}")
    way, operation = -1 if reverse else 1, _RUNNING[visit.name]
    lines = (list(accumulate(row[::way], operation))[::way] for row in rows(array, [axis]))
    return from_rows(visit.shape, axis, lines)
