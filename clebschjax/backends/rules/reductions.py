"""Sums, products and other reductions along axes."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import accumulate, chain
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays import Shape, Value, each, filled, unrolled
from clebschjax.backends.compiler.graph import MAX_NODES
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.translate import Site, rule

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
def _sum(site: Site, array: Value, *, axes: Shape) -> Value:
    zero = numbers.constant(site.graph, 0, site.dtype)
    return filled(site.shape, (numbers.total(row, zero) for row in rows(array, axes)))


@rule(*_OPERATIONS)
def _reduce(site: Site, array: Value, *, axes: Shape) -> Value:
    name = site.name
    if site.dtype.kind == "c" and name != "reduce_prod":
        raise site.refuse(f"on {site.dtype}")

    def reduced(row: list[Number]) -> Number:
        return reduce(_OPERATIONS[name], row) if row else _identity(site, name)

    return filled(site.shape, map(reduced, rows(array, axes)))


def _identity(site: Site, name: str) -> Number:
    if name in ("reduce_max", "reduce_min"):
        raise site.refuse("on an empty axis")
    value = numbers.constant(site.graph, int(name == "reduce_prod"), site.dtype)
    return s.invert(value) if name == "reduce_and" else value


@rule(*_RUNNING)
def _running(site: Site, array: Value, *, axis: int, reverse: bool) -> Value:
    if site.dtype.kind == "c" and site.name in ("cummax", "cummin"):
        raise site.refuse(f"on {site.dtype}")
    way, operation = -1 if reverse else 1, _RUNNING[site.name]
    lines = (list(accumulate(row[::way], operation))[::way] for row in rows(array, [axis]))
    return from_rows(site.shape, axis, lines)


@rule("dot_general", ignoring=["preferred_element_type"])
def _dot(site: Site, a: Value, b: Value, *, dimension_numbers: Any, precision: Any) -> Value:
    if not isinstance(precision, tuple | None):
        raise site.refuse(f"with precision={precision}")
    if any(jnp.promote_types(site.type_of(k), site.dtype) != site.dtype for k in (0, 1)):
        raise site.refuse(f"from {site.type_of(0)} and {site.type_of(1)} to {site.dtype}")
    summed, batched = dimension_numbers
    length = prod(a.shape[axis] for axis in summed[0])
    if prod(site.shape) * length > 4 * MAX_NODES:
        raise site.refuse(f"on arrays of the shapes {a.shape} and {b.shape}")
    zero = numbers.constant(site.graph, 0, site.dtype)

    def vectors(side: int, array: Value) -> list[list[dict[int, Number]]]:
        """For each position in the batch, the terms of the vectors that are multiplied."""
        if site.type_of(side) != site.dtype:
            array = each(partial(numbers.convert, dtype=site.dtype), array)
        groups = batched[side], summed[side]
        free = [axis for axis in range(len(array.shape)) if axis not in (*groups[0], *groups[1])]
        order = groups[0], free, groups[1]
        lengths = [prod(array.shape[axis] for axis in group) for group in order]
        entries = unrolled(array).transpose([axis for group in order for axis in group])
        dropped = zero if site.graph.algebraic else None
        return [
            [{k: x for k, x in enumerate(vector) if x is not dropped} for vector in matrix]
            for matrix in entries.reshape(lengths).tolist()
        ]

    def inner(u: dict[int, Number], v: dict[int, Number]) -> Number:
        u, v = (u, v) if len(u) <= len(v) else (v, u)
        terms = [numbers.mul(x, v[k]) for k, x in u.items() if k in v]
        return numbers.total(terms, zero) if terms else zero

    pairs = zip(vectors(0, a), vectors(1, b), strict=True)
    return filled(site.shape, (inner(u, v) for us, vs in pairs for u in us for v in vs))
