"""Products of arrays: written out without their zeros, or as loops if they are long and dense."""

from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler.arrays.divisions import HUGE, is_long
from clebschjax.backends.compiler.arrays.folds import Reduction
from clebschjax.backends.compiler.arrays.positions import Index, Shape
from clebschjax.backends.compiler.arrays.stored import addressable, beside, settled
from clebschjax.backends.compiler.arrays.tables import (
    Table,
    Value,
    each,
    filled,
    is_local,
    is_unrollable,
    read,
    unrolled,
)
from clebschjax.backends.compiler.graph import MAX_NODES
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.translate import KernelVisit, rule

# To read every entry would write the array out. So many tell the share of zeros to about 0.08.
_SAMPLES = 32


class _Factor(NamedTuple):
    """An operand, and its axes by their roles."""

    array: Value
    batched: Shape
    free: Shape
    summed: Shape

    def lengths(self, axes: Shape) -> Shape:
        return tuple(self.array.shape[axis] for axis in axes)

    def at(self, *positions: Any) -> Number:
        """The entry at some positions on the batched, the free and the summed axes."""
        found = dict(zip((*self.batched, *self.free, *self.summed), positions, strict=True))
        return read(self.array, [found[axis] for axis in range(len(found))])


@rule("dot_general", ignoring=["preferred_element_type"])
def _dot(visit: KernelVisit, *arrays: Value, dimension_numbers: Any, precision: Any) -> Value:
    if not isinstance(precision, tuple | None):
        raise visit.refuse(f"with precision={precision}")
    with jax.numpy_dtype_promotion("standard"):
        common = {jnp.promote_types(visit.type_of(k), visit.dtype) for k in (0, 1)}
    if common != {visit.dtype}:
        raise visit.refuse(f"from {visit.type_of(0)} and {visit.type_of(1)} to {visit.dtype}")

    def factor(side: int, array: Value) -> _Factor:
        if visit.type_of(side) != visit.dtype:
            array = each(partial(numbers.convert, dtype=visit.dtype), array)
        summed, batched = (tuple(axes[side]) for axes in dimension_numbers)
        free = tuple(k for k in range(len(array.shape)) if k not in (*batched, *summed))
        return _Factor(array, batched, free, summed)

    a, b = map(factor, (0, 1), arrays)
    terms = prod(visit.shape) * prod(a.lengths(a.summed))
    long = [x for x in (a.array, b.array) if is_long(x.shape)]
    is_large = terms > HUGE or (terms and any(isinstance(x, Table) for x in long))
    if long and is_large and not (visit.graph.algebraic and any(map(_is_sparse, long))):
        return _in_loops(visit, a, b)
    if terms > 4 * MAX_NODES:  # Too many, even if three in four are zero.
        raise visit.refuse(f"on arrays of the shapes {a.array.shape} and {b.array.shape}")
    return _written_out(visit, a, b)


def _is_sparse(array: Value) -> bool:
    """Whether three in four entries are known zeros, which a loop would multiply all the same."""
    if is_local(array) or not is_unrollable(array.shape):
        return False
    sample = np.random.default_rng(0).integers(array.shape, size=(_SAMPLES, len(array.shape)))
    return sum(numbers.is_zero(read(array, x)) for x in sample.tolist()) >= 0.75 * _SAMPLES


def _in_loops(visit: KernelVisit, *factors: _Factor) -> Value:
    graph, zero = visit.graph, visit.number(0)

    def prepared(x: Value) -> Value:
        """An entry is read many times, and is not to be computed as often."""
        if isinstance(x, Table) and x.work and is_long(x.shape):
            return settled(graph, x, visit.dtype)
        return addressable(graph, x, visit.dtype)

    a, b = (x._replace(array=prepared(x.array)) for x in factors)
    batch, middle = len(a.batched), len(a.batched) + len(a.free)

    def term(index: Index, k: Index) -> Number:
        x, y = a.at(*index[:middle], *k), b.at(*index[:batch], *index[middle:], *k)
        return zero if graph.algebraic and zero in (x, y) else numbers.mul(x, y)

    total = partial(numbers.total, zero=zero)
    with beside(graph, [a.array, b.array]):
        return Reduction(graph, visit.shape, visit.dtype, a.lengths(a.summed), term, total).result()


def _written_out(visit: KernelVisit, a: _Factor, b: _Factor) -> Value:
    zero = visit.number(0)
    dropped = zero if visit.graph.algebraic else None

    def vectors(factor: _Factor) -> list[list[dict[int, Number]]]:
        """For each position in the batch, the terms of the vectors that are multiplied."""
        array, *order = factor
        entries = unrolled(array).transpose([axis for group in order for axis in group])
        return [
            [{k: x for k, x in enumerate(vector) if x is not dropped} for vector in matrix]
            for matrix in entries.reshape([prod(factor.lengths(x)) for x in order]).tolist()
        ]

    def inner(u: dict[int, Number], v: dict[int, Number]) -> Number:
        u, v = (u, v) if len(u) <= len(v) else (v, u)
        terms = [numbers.mul(x, v[k]) for k, x in u.items() if k in v]
        return numbers.total(terms, zero) if terms else zero

    pairs = zip(vectors(a), vectors(b), strict=True)
    return filled(visit.shape, (inner(u, v) for us, vs in pairs for u in us for v in vs))
