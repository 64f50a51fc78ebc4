"""Positions in arrays, as sums of multiples of counters and of other computed indices.

Equal sums become one node, however they were reached. So a loop can tell that it reads what it has
just written, and a reshaped array is read without division.
"""

from collections.abc import Iterable, Sequence
from math import inf

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.graph import Node

Position = int | Node
Shape = tuple[int, ...]
Index = Sequence[Position]
"""A position within bounds on each axis. Its nodes are of type `INDEX`."""
Multiples = Iterable[tuple[Position, int]]


def known(i: Position) -> Position:
    """A position as a Python integer, if it is constant."""
    return int(i.detail) if isinstance(i, Node) and i.op == "constant" else i


def shifted(i: Position, offset: Position, factor: int = 1) -> Position:
    """factor·i + offset."""
    if isinstance(i, Node) or isinstance(offset, Node):
        return _sum(*_terms([(i, factor), (offset, 1)]))
    return factor * i + offset


def separated(multiples: Multiples) -> tuple[Position, int]:
    """A sum as the part that is computed, or zero, and the part that is known."""
    terms, offset = _terms(multiples)
    return _sum(terms, 0), offset


def bounds(i: Position) -> tuple[float, float]:
    """The least and the greatest value, as far as the lengths of loops tell them."""
    return _bounds(*_terms([(i, 1)]))


def divided(i: Position, length: int) -> tuple[Position, Position]:
    """`divmod`, for a position that is not negative."""
    if not isinstance(i, Node):
        return divmod(i, length)
    terms, offset = _terms([(i, 1)])
    rest = {x: factor for x, factor in terms.items() if factor % length}
    low, high = _bounds(rest, offset)
    if high - low < length and low // length == high // length:
        wholes = {x: factor // length for x, factor in terms.items() if x not in rest}
        quotient = _sum(wholes, int(low) // length)
    else:
        quotient = s.div(i, length)
    return quotient, shifted(quotient, i, -length)


def _terms(multiples: Multiples) -> tuple[dict[Node, int], int]:
    terms: dict[Node, int] = {}
    offset, pending = 0, list(multiples)
    while pending:
        i, factor = pending.pop()
        if not isinstance(i := known(i), Node):
            offset += int(i) * factor
        elif i.op in ("add", "sub"):
            pending += (i.args[0], factor), (i.args[1], factor if i.op == "add" else -factor)
        elif i.op == "mul" and i.args[1].op == "constant":
            pending.append((i.args[0], factor * int(i.args[1].detail)))
        else:
            terms[i] = terms.get(i, 0) + factor
    return {x: factor for x, factor in terms.items() if factor}, offset


def _sum(terms: dict[Node, int], offset: int) -> Position:
    """The terms of outer loops come first, so that their sum is computed out there."""
    if not terms:
        return offset
    total, *others = (
        s.mul(x, terms[x]) for x in sorted(terms, key=lambda x: (x.region.depth, x.number))
    )
    for term in others:
        total = s.add(total, term)
    return s.add(total, offset)


def _bounds(terms: dict[Node, int], offset: int) -> tuple[float, float]:
    if not all(x.op == "carried" and x.detail for x in terms):
        return -inf, inf
    ends = [factor * (x.detail - 1) for x, factor in terms.items()]
    return offset + sum(min(x, 0) for x in ends), offset + sum(max(x, 0) for x in ends)
