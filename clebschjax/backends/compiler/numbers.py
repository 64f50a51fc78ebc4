"""The entries of arrays: a node, or a pair of nodes for a complex number."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.graph import BOOL, Graph, Node, Unsupported

# A sum of more terms is halved, so that its additions need not all wait for each other. Each split
# costs a register, and an addition that no product fuses with.
_LONGEST_CHAIN = 12
_TYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()))  # noqa: SIM905


@dataclass(frozen=True)
class Complex:
    real: Node
    imag: Node


Number = Any
"""A `Node` or a `Complex`. The operands of an operation are of one kind."""


def checked_type(dtype: Any) -> np.dtype:
    if dtype not in _TYPES:
        raise Unsupported(f"an array of type {dtype}")
    return dtype


def part_type(dtype: np.dtype) -> np.dtype:
    """The type of the nodes that hold a number."""
    return np.dtype(f"f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype


def count_parts(dtype: np.dtype) -> int:
    return 2 if dtype.kind == "c" else 1


def parts(x: Number) -> tuple[Node, ...]:
    return (x.real, x.imag) if type(x) is Complex else (x,)


def joined(nodes: Sequence[Node]) -> Number:
    return Complex(*nodes) if len(nodes) == 2 else nodes[0]


def constant(graph: Graph, value: Any, dtype: np.dtype) -> Number:
    values = (value.real, value.imag) if dtype.kind == "c" else (value,)
    return joined([graph.constant(x, part_type(dtype)) for x in values])


def is_zero(x: Number) -> bool:
    if type(x) is Complex:
        return is_zero(x.real) and is_zero(x.imag)
    return x.op == "constant" and not x.detail


def add(a: Number, b: Number) -> Number:
    if type(a) is Complex:
        return Complex(s.add(a.real, b.real), s.add(a.imag, b.imag))
    return s.either(a, b) if a.dtype == BOOL else s.add(a, b)


def sub(a: Number, b: Number) -> Number:
    return joined(list(map(s.sub, parts(a), parts(b))))


def neg(x: Number) -> Number:
    return joined(list(map(s.neg, parts(x))))


def mul(a: Number, b: Number) -> Number:
    if type(a) is Complex:
        real = s.sub(s.mul(a.real, b.real), s.mul(a.imag, b.imag))
        return Complex(real, s.add(s.mul(a.real, b.imag), s.mul(a.imag, b.real)))
    return s.both(a, b) if a.dtype == BOOL else s.mul(a, b)


def conjugate(x: Number) -> Number:
    return Complex(x.real, s.neg(x.imag)) if type(x) is Complex else x


def equal(a: Number, b: Number) -> Node:
    return reduce(s.both, map(s.eq, parts(a), parts(b)))


def select(flag: Node, a: Number, b: Number) -> Number:
    if type(a) is Complex:
        return Complex(s.select(flag, a.real, b.real), s.select(flag, a.imag, b.imag))
    return s.select(flag, a, b)


def convert(x: Number, dtype: np.dtype) -> Number:
    real, *imag = (s.convert(part, part_type(dtype)) for part in parts(x))
    if dtype.kind == "c":
        return Complex(real, imag[0] if imag else s.like(real, 0))
    return s.either(real, *imag) if imag and dtype == BOOL else real


def total(terms: Iterable[Number], zero: Number) -> Number:
    """A sum in no promised order."""
    kept = [term for term in terms if not is_zero(term)]
    if len(kept) > _LONGEST_CHAIN:
        return add(total(kept[: len(kept) // 2], zero), total(kept[len(kept) // 2 :], zero))
    return reduce(add, kept) if kept else zero
