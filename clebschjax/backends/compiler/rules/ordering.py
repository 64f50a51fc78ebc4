"""Sorting, and finding the greatest and the least."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.positions import Shape
from clebschjax.backends.compiler.arrays.tables import Value, filled
from clebschjax.backends.compiler.elementary import floats
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.rules.elementwise import register
from clebschjax.backends.compiler.rules.reductions import from_rows, rows
from clebschjax.backends.compiler.translate import KernelVisit, rule

# The code grows as the square of the entries. So many take 26,000 nodes.
_LONGEST_SORT = 64
Record = Sequence[Number]


def _rank(x: Node) -> Node:
    """An integer in the total order of IEEE 754: −NaN, −∞, …, −0, +0, …, +∞, +NaN."""
    if x.dtype.kind != "f":
        return x
    bits = floats.bits(x)
    return s.select(s.lt(bits, 0), s.xor(bits, np.iinfo(bits.dtype).max), bits)


def _in_total_order(compare: Callable[[Node, Node], Node], a: Node, b: Node) -> Node:
    return compare(_rank(a), _rank(b))


for _name, _compare in {"eq_to": s.eq, "lt_to": s.lt, "le_to": s.le}.items():
    register(_name, partial(_in_total_order, _compare))


def _or_is_nan(flag: Node, x: Node, other: Node) -> Node:
    """Whether the flag is set, or x is NaN and the other is not."""
    return s.either(flag, s.both(s.is_nan(x), s.invert(s.is_nan(other))))


@rule("argmax", "argmin", ignoring=["index_dtype"])
def _arg_extreme(visit: KernelVisit, array: Value, *, axes: Shape) -> Value:
    """The first NaN, or else the first extreme."""
    if visit.type_of(0).kind == "c":
        raise visit.refuse(f"on {visit.type_of(0)}")

    def position(row: list[Node]) -> Node:
        best, found = row[0], visit.graph.constant(0, visit.dtype)
        for k, x in enumerate(row[1:], 1):
            beyond = s.lt(best, x) if visit.name == "argmax" else s.lt(x, best)
            better = _or_is_nan(beyond, x, best)
            best = s.select(better, x, best)
            found = s.select(
                better, s.convert(visit.graph.constant(k, np.dtype(int)), visit.dtype), found
            )
        return found

    return filled(visit.shape, map(position, rows(array, axes)))


@rule("sort", ignoring=["is_stable"])
def _sort(visit: KernelVisit, *arrays: Value, dimension: int, num_keys: int) -> list[Value]:
    def precedes(first: Record, second: Record) -> Node:
        """By the keys in turn. NaN comes last, and the two zeros are equal."""
        keys = [[x for key in r[:num_keys] for x in numbers.parts(key)] for r in (first, second)]
        flag = visit.graph.constant(False, np.dtype(bool))
        for a, b in reversed(list(zip(*keys, strict=True))):
            before, after = _or_is_nan(s.lt(a, b), b, a), _or_is_nan(s.lt(b, a), a, b)
            flag = s.either(before, s.both(flag, s.invert(after)))
        return flag

    groups = zip(*(rows(array, [dimension]) for array in arrays), strict=True)
    return _columns(visit, [_sorted(visit, group, precedes) for group in groups], dimension)


@rule("top_k", ignoring=["is_stable"])
def _top(visit: KernelVisit, array: Value, *, k: int, axis: int) -> list[Value]:
    def greatest(row: list[Node]) -> list[Record]:
        index = visit.out_avals[1].dtype
        positions = [visit.graph.constant(i, index) for i in range(len(row))]
        return _sorted(visit, [row, positions], lambda a, b: s.lt(_rank(b[0]), _rank(a[0])))[:k]

    return _columns(visit, list(map(greatest, rows(array, [axis]))), axis)


def _sorted(
    visit: KernelVisit, columns: Sequence[list[Number]], precedes: Callable[[Record, Record], Node]
) -> list[Record]:
    """Exchange odd and even neighbours in turn, which leaves equal records in their order."""
    records: list[Record] = list(zip(*columns, strict=True))
    if len(records) > _LONGEST_SORT:
        raise visit.refuse(f"on more than {_LONGEST_SORT} entries")
    for turn in range(len(records)):
        for k in range(turn % 2, len(records) - 1, 2):
            a, b = records[k : k + 2]
            pick = partial(numbers.select, precedes(b, a))
            records[k : k + 2] = list(map(pick, b, a)), list(map(pick, a, b))
    return records


def _columns(visit: KernelVisit, groups: list[list[Record]], axis: int) -> list[Value]:
    """An array for each field of the records, in which a group lies along the axis."""
    return [
        from_rows(visit.shape, axis, ([record[k] for record in group] for group in groups))
        for k in range(len(visit.out_avals))
    ]
