"""Positions in arrays, as sums of multiples of counters and of other computed indices.

Equal sums become one node, however they were reached. So a loop can tell that it reads what it has
just written, and a reshaped array is read without division.
"""

from collections.abc import Iterable, Sequence
from math import gcd, inf, prod

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.graph import INDEX, Node
from clebschjax.core.arrays import ceil_div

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
    if factor == 1 and 0 in (i, offset):
        return i or offset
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
    if low == -inf:
        rest, low, high = terms, 0, inf
    wholes = {x: factor // length for x, factor in terms.items() if x not in rest}
    quotient = _sum(wholes, (skipped := int(low) // length))
    left = _sum(rest, offset - skipped * length)
    if not isinstance(left, Node) or high < (skipped + 1) * length:
        return quotient, left
    parts = (i.graph.node(op, INDEX, left, s.like(i, length)) for op in ("quotient", "remainder"))
    return shifted(next(parts), quotient), next(parts)


def flattened(index: Index, shape: Sequence[int]) -> Position:
    """The position of an entry in a flattened array."""
    return shifted(*separated((i, prod(shape[k + 1 :])) for k, i in enumerate(index)))


def unflattened(flat: Position, shape: Sequence[int]) -> Index:
    digits = []
    for length in shape[:0:-1]:
        flat, digit = divided(flat, length)
        digits.append(digit)
    return [flat, *digits[::-1]] if shape else []


def clamped(i: Position, length: int) -> Position:
    """A position on an axis, for one that may lie off it. What is read there is then not used."""
    low, high = bounds(i)
    if not isinstance(i, Node) or (low >= 0 and high < length):
        return i
    if length == 1 and not i.region.is_wide:
        return 0
    # In a flattened list of vectors, an entry keeps its place in its vector.
    terms, offset = _terms([(i, 1)])
    if 1 < (width := gcd(*terms.values())) <= length:
        whole, entry = divided(i, width)
        return shifted(clamped(whole, ceil_div(length - offset % width, width)), entry, width)
    nearest = s.maximum(i, 0) if low < 0 else i
    nearest = s.minimum(nearest, length - 1) if high >= length else nearest
    return i.graph.node("clamped", INDEX, nearest, i, detail=length)


def ramp(first: Node) -> Node:
    """A position in the first lane, and the next ones in the other lanes."""
    return first.graph.node("ramp", INDEX, first)


def along_lanes(start: Node, lanes: int) -> tuple[Node, int]:
    """A computed position as a `ramp` and an offset, if it is that in all lanes that are used.

    The other lanes may then lie off the array, but by less than a vector.
    """
    terms, _ = _terms([(start, 1)])
    varying = {x: factor for x, factor in terms.items() if x.region.is_wide}
    free, offset = dict(varying), 0
    while any(x.op == "clamped" and x.region.is_wide for x in free):
        freed = ((x.args[1] if x.op == "clamped" and x.region.is_wide else x) for x in free)
        free, shift = _terms(zip(freed, free.values(), strict=True))
        offset += shift
    turn = [x for x in free if x.region.is_wide]
    low, high = _bounds(varying, 0)
    if len(turn) != 1 or turn[0].op != "ramp" or free.pop(turn[0]) != 1 or high - low == inf:
        return start, 0
    first, least, most = _sum({turn[0].args[0]: 1, **free}, 0), low - lanes + 1, high
    low, high = bounds(first)
    first = s.maximum(first, least - offset) if low + offset < least else first
    first = s.minimum(first, most - offset) if high + offset > most else first
    first = shifted(first, _sum({x: terms[x] for x in terms if x not in varying}, 0))
    assert isinstance(first, Node)
    return ramp(first), offset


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
        pending = pending or _undivided(terms)
    return {x: factor for x, factor in terms.items() if factor}, offset


def _undivided(terms: dict[Node, int]) -> list[tuple[Position, int]]:
    """Take out a quotient and a remainder that add up to a multiple of what was divided."""
    for rest in (x for x in terms if x.op == "remainder"):
        for whole in (x for x in terms if x.op == "quotient" and x.args == rest.args):
            if terms[whole] == terms[rest] * int(rest.args[1].detail):
                del terms[whole]
                return [(rest.args[0], terms.pop(rest))]
    return []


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
    if inf in (greatest := list(map(_greatest, terms))):
        return -inf, inf
    ends = [factor * x for x, factor in zip(greatest, terms.values(), strict=True)]
    return offset + sum(min(x, 0) for x in ends), offset + sum(max(x, 0) for x in ends)


def _greatest(term: Node) -> float:
    """The greatest value of a term, if that is known and the term is not negative."""
    if term.op == "quotient":
        high = bounds(term.args[0])[1]
        return high if high == inf else high // int(term.args[1].detail)
    if term.op == "remainder":
        return int(term.args[1].detail) - 1
    return term.detail - 1 if term.op in ("carried", "clamped") and term.detail else inf
