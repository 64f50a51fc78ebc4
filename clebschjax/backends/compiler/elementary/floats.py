"""Operations on floats that are exact, and access to their bits."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.graph import Node


def bits(x: Node) -> Node:
    """The bits of a float, as a signed integer."""
    return s.bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))


def from_bits(n: Node) -> Node:
    return s.bitcast(n, np.dtype(f"f{n.dtype.itemsize}"))


def precision(x: Node) -> int:
    """How many bits of the significand are stored."""
    return np.finfo(x.dtype).nmant


def bias(x: Node) -> int:
    """What the field of the exponent holds for 1."""
    return np.finfo(x.dtype).maxexp - 1


def tiny(x: Node) -> float:
    """The least number that is not subnormal."""
    return float(np.finfo(x.dtype).tiny)


def has_sign(x: Node) -> Node:
    """Whether the sign bit is set, as it is in −0."""
    return s.lt(bits(x), 0)


def at_most(x: Node, limit: s.Operand) -> Node:
    """The lesser of the two, or x if either is NaN. This is one instruction."""
    return s.select(s.lt(limit, x), limit, x)


def at_least(x: Node, limit: s.Operand) -> Node:
    return s.select(s.lt(x, limit), limit, x)


def slope(x: Node, y: Node) -> tuple[Node, Node]:
    """Whether |y| > |x|, and the smaller over the larger: 0 for two zeros, 1 for two infinities."""
    run, rise = s.absolute(x), s.absolute(y)
    is_steep = s.lt(run, rise)
    ratio = s.div(s.select(is_steep, run, rise), s.select(is_steep, rise, run))
    return is_steep, s.select(s.eq(rise, run), s.convert(s.ne(rise, 0), x.dtype), ratio)


def pieces(value: Fraction | Decimal, model: Node, count: int) -> list[float]:
    """Positive numbers of the model's type, each far below the last, that add up to a value."""
    rest, found = Fraction(value), []
    for _ in range(count):
        piece = model.dtype.type(float(rest))
        found.append(float(piece if float(piece) <= rest else np.nextafter(piece, -piece)))
        rest -= Fraction(found[-1])
    return found


def nearest_multiple(x: Node, factor: float, offset: int = 0) -> tuple[Node, Node]:
    """The whole number k nearest to x·factor, and an integer whose low bits are k + offset.

    The sum with a large number has no room for a fraction, and so is rounded to k.
    """
    large = 1.5 * 2.0 ** precision(x) + offset
    total = s.fma(x, factor, large)
    return s.sub(total, large), bits(total)


def product_and_error(a: Node, b: s.Operand) -> tuple[Node, Node]:
    product = s.mul(a, b)
    return product, s.fma(a, b, s.neg(product))


def sum_and_error(large: Node, small: Node) -> tuple[Node, Node]:
    total = s.add(large, small)
    return total, s.add(s.sub(large, total), small)


def unless(
    needed: Node, fallback: Callable[[], Sequence[Node]], usual: Sequence[Node], *operands: Node
) -> Sequence[Node]:
    """The usual values, or those of a fallback that costs nothing until a member needs it.

    All are functions of the operands alone, so the branch is shared and hoisted as a node is.
    """
    if needed.op == "constant":
        return fallback() if needed.detail else usual
    graph = needed.graph

    def arm() -> list[Node]:
        return [s.select(needed, *pair) for pair in zip(fallback(), usual, strict=True)]

    key = needed, *usual
    known = graph.built.get(key)
    if known is None or not all(node.region.is_open for node in known):
        with graph.earliest([*key, *operands]):
            known = graph.built[key] = graph.branch(needed, arm, usual, rare=True)
    return known


def round_away(x: Node) -> Node:
    """The nearest whole number, and at a tie the one further from zero."""
    below_half = 0.5 - 2.0 ** -(precision(x) + 2)
    return s.trunc(s.add(x, s.copysign(below_half, x)))


def nextafter(x: Node, target: Node) -> Node:
    here, there = (bits(s.absolute(value)) for value in (x, target))
    inward = s.either(s.lt(there, here), s.xor(has_sign(x), has_sign(target)))
    moved = from_bits(s.add(bits(x), s.select(inward, s.like(here, -1), 1)))
    least = s.copysign(from_bits(s.like(here, 1)), target)
    moved = s.select(s.eq(here, 0), s.select(s.eq(there, 0), target, least), moved)
    moved = s.select(s.eq(bits(x), bits(target)), target, moved)
    return s.select(s.either(s.is_nan(x), s.is_nan(target)), np.nan, moved)


def remainder(dividend: Node, divisor: Node) -> Node:
    """What is left after a quotient that is rounded toward zero."""
    a, b, width = s.absolute(dividend), s.absolute(divisor), precision(dividend)

    def is_far(rest: Node) -> Node:
        ordinary = s.both(s.lt(rest, np.inf), s.le(tiny(b), b))
        return s.both(ordinary, s.lt(s.mul(b, 2.0 ** (width - 1)), rest))

    def step(rest: Node) -> Node:
        """Divide by b times a power of two, such that the quotient just fits in a float."""
        fraction = (1 << width) - 1
        exponent = s.sub(s.both(bits(rest), ~fraction), (width - 2) << width)
        multiple = from_bits(s.either(exponent, s.both(bits(b), fraction)))
        return s.select(is_far(rest), _short_remainder(rest, multiple), rest)

    def shortened() -> list[Node]:
        return a.graph.loop([a], lambda x: is_far(*x), lambda x: [step(*x)])

    (near,) = unless(is_far(a), shortened, [a], b)
    return s.copysign(s.select(s.lt(near, b), near, _short_remainder(near, b)), dividend)


def _short_remainder(a: Node, b: Node) -> Node:
    """For positive numbers whose rounded quotient is right, or too large by one."""
    quotient = s.trunc(s.div(a, b))
    excessive = has_sign(s.fma(s.neg(quotient), b, a))
    return s.fma(s.neg(s.select(excessive, s.sub(quotient, 1), quotient)), b, a)
