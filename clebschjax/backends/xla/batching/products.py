"""Small products, written out without the terms that are known to be zero."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import count
from math import inf, prod
from typing import Any

import numpy as np
from jax import lax

from clebschjax.backends.xla.batching.interpreter import BatchVisit, rule
from clebschjax.backends.xla.batching.values import (
    Batched,
    Shape,
    Value,
    Written,
    added,
    assembled,
    entries_along,
    is_constant,
    varies,
)
from clebschjax.core.unstable import Equation

# So many positions are searched for zeros while tracing, and so many terms may be left, of which
# each is compiled by itself. With less, a sparse product would multiply its zeros.
_MOST_POSITIONS, _MOST_TERMS = 40_000, 400
# A dense product with longer sums and more multiplications is left to a library. On a CPU a real
# matrix of 12 rows times a vector is as fast written out, and one of 32 takes 2.5 times as long.
_SHORT_SUM, _FEW_MULTIPLICATIONS = {"f": 16, "c": 4}, 256
# Matrices of so many rows and columns want the members first. With the members last, real ones tie
# at 8 and take ten times as long at 16. Complex ones are ten times as fast at 3, and tie at 7.
_LARGE_MATRIX = {"f": 12, "c": 5}


def multiplies_matrices(equation: Equation) -> bool:
    """Whether an equation is a product that a library does best, with the members first."""
    if equation.primitive.name != "dot_general":
        return False
    summed, batched = equation.params["dimension_numbers"]
    shapes = [x.aval.shape for x in equation.invars]
    free = (
        prod(length for k, length in enumerate(shape) if k not in (*summed[side], *batched[side]))
        for side, shape in enumerate(shapes)
    )
    least = _LARGE_MATRIX.get(equation.outvars[0].aval.dtype.kind, inf)
    return min(*free, prod(shapes[0][k] for k in summed[0])) >= least


class _Factor:
    """An operand with a label for each axis, as in `einsum`."""

    def __init__(self, visit: BatchVisit, value: Value, labels: Sequence[int]) -> None:
        self._value = value if visit.algebraic else assembled(value)
        self._labels = labels
        self._is_table = visit.algebraic and is_constant(value) and _is_sparse(np.asarray(value))

    @cached_property
    def written(self) -> list[int]:
        """The labels of the axes along which its zeros are known."""
        if isinstance(self._value, Written):
            return [self._labels[k] for k in self._value.axes]
        return list(self._labels) if self._is_table else []

    def present(self, written: Sequence[int]) -> np.ndarray:
        """Where it may be other than zero, along the axes with these labels."""
        if isinstance(self._value, Written):
            found = np.vectorize(lambda x: x is not None, [bool])(self._value.entries)
        else:
            found = np.asarray(self._value) != 0 if self._is_table else np.ones((), bool)
        return _arranged(found, self.written, written)

    def reader(self, written: Sequence[int], others: list[int], shape: Shape) -> Callable[..., Any]:
        """From a position along the written axes to a number, or an array of the terms' shape."""
        own = [k for k, label in enumerate(self._labels) if label in written]
        is_numbers = is_constant(self._value) and len(own) == len(self._labels)
        table = np.asarray(self._value) if is_numbers else entries_along(self._value, tuple(own))
        table = _arranged(table, [self._labels[k] for k in own], written)
        places = [others.index(label) for label in self._labels if label not in written]
        places += [len(others)] * varies(self._value)
        known: dict[Shape, Any] = {}

        def read(position: Sequence[int]) -> Any:
            index = tuple(k % length for k, length in zip(position, table.shape, strict=True))
            if places and index not in known:
                entry = lax.transpose(table[index], np.argsort(places).tolist())
                known[index] = lax.broadcast_in_dim(entry, shape, sorted(places))
            return known.get(index, table[index])

        return read


@rule("dot_general", sparse=True)
def _dot(visit: BatchVisit, *operands: Value) -> list[Value] | None:
    """The axes that are summed or have known zeros are written out. Each term spans the others."""
    avals, rank = visit.in_avals, len(visit.shape)
    if not _is_plain(visit):
        return None
    labels, lengths = _labelled(visit)
    a, b = map(partial(_Factor, visit), map(partial(_widened, visit), operands, avals), labels)
    summed = prod(lengths[rank:])
    multiplications = summed * prod(visit.shape)
    is_heavy = summed > _SHORT_SUM[visit.dtype.kind] and multiplications > _FEW_MULTIPLICATIONS
    written = sorted({*range(rank, len(lengths)), *a.written, *b.written})
    extent = [lengths[k] for k in written]
    if prod(extent) > _MOST_POSITIONS or (is_heavy and not (a.written or b.written)):
        return None
    positions = np.argwhere(np.broadcast_to(a.present(written) & b.present(written), extent))
    if len(positions) > _MOST_TERMS:
        return None

    axes, others = tuple(k for k in written if k < rank), sorted({*range(rank)} - {*written})
    shape = *(lengths[k] for k in others), visit.members
    left, right = (x.reader(written, others, shape) for x in (a, b))
    entries = np.empty(extent[: len(axes)], object)
    for position in positions.tolist():
        place = tuple(position[: len(axes)])
        entries[place] = added(entries[place], _times(left(position), right(position)))
    if axes:
        return [Written(visit.out_avals[0], axes, entries, visit.members)]
    return [Batched(entries.item() if len(positions) else lax.full(shape, 0, visit.dtype))]


def _is_plain(visit: BatchVisit) -> bool:
    """Whether a product is no more than multiplications and sums in the type of its result."""
    dtype = visit.dtype
    fits = all(np.can_cast(x.dtype, dtype) and x.size for x in visit.in_avals)
    has_algorithm = not isinstance(visit.params["precision"], tuple | None)
    return fits and dtype.kind in "fc" and dtype.itemsize >= 4 and not has_algorithm


def _widened(visit: BatchVisit, value: Value, aval: Any) -> Value:
    if aval.dtype == visit.dtype:
        return value
    convert = partial(lax.convert_element_type, new_dtype=visit.dtype)
    return Batched(convert(visit.spread(value))) if varies(value) else convert(value)


def _labelled(visit: BatchVisit) -> tuple[list[list[int]], Shape]:
    """The labels of each operand's axes, and their lengths. Those of the result come first."""
    summed, batched = visit.params["dimension_numbers"]
    labels, free = [], count(len(batched[0]))
    for side, aval in enumerate(visit.in_avals):
        paired = {axis: k for k, axis in enumerate(batched[side])}
        paired |= {axis: k for k, axis in enumerate(summed[side], len(visit.shape))}
        labels.append([paired[k] if k in paired else next(free) for k in range(aval.ndim)])
    return labels, (*visit.shape, *(visit.in_avals[0].shape[k] for k in summed[0]))


def _is_sparse(table: np.ndarray) -> bool:
    """Each entry of a sparse table is a term to compile, so at least half must drop out."""
    return table.ndim > 1 and 2 * int(np.count_nonzero(table)) <= table.size


def _arranged(table: np.ndarray, own: Sequence[int], labels: Sequence[int]) -> np.ndarray:
    """A table whose axes have some labels, with an axis for each of these, in rising order."""
    missing = [k for k, label in enumerate(labels) if label not in own]
    return np.expand_dims(table.transpose(np.argsort(own).tolist()), missing)


def _times(a: Any, b: Any) -> Any:
    for number, other in (a, b), (b, a):
        if isinstance(number, np.floating) and number == 1:
            return other
    return lax.mul(a, b)
