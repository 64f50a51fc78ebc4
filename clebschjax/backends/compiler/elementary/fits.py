"""Polynomials that stand in for smooth functions. Their coefficients are derived on first use.

Each interpolates its function at the Chebyshev points of an interval, in decimal arithmetic of 60
digits. That comes within a bit or two of the best polynomial of its degree. An interval is the
range of the reduced argument, rounded outward. Its ends set the bounds at which a function switches
from the polynomial to another formula.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import cache

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.graph import Node

Exact = Callable[[Decimal], Decimal]

_DIGITS = 60
# A polynomial of more terms is split into even and odd ones, for one more product and less waiting.
_LONGEST_CHAIN = 7


def fitted(
    low: float, high: float, *, single: int, double: int
) -> Callable[[Exact], Callable[[Node], Node]]:
    """Replace a function by a polynomial with so many terms in float32 and in float64."""

    def fit(function: Exact) -> Callable[[Node], Node]:
        def evaluate(x: Node) -> Node:
            terms = single if x.dtype.itemsize == 4 else double
            return _polynomial(x, _coefficients(function, low, high, terms))

        return evaluate

    return fit


def series(first: Decimal, ratio: Callable[[int], Decimal]) -> Decimal:
    """The sum of the terms t₀ = first and tₙ = tₙ₋₁·ratio(n)."""
    total, term, n = Decimal(0), first, 0
    while total + term != total:
        total, term, n = total + term, term * ratio(n + 1), n + 1
    return total


@cache
def pi() -> Fraction:
    """π to 1,300 bits, as 16·atan(1/5) − 4·atan(1/239)."""
    one = 1 << 1320

    def angle(q: int) -> int:
        return sum((-1) ** n * (one // (q ** (2 * n + 1) * (2 * n + 1))) for n in range(290))

    return Fraction(16 * angle(5) - 4 * angle(239), one)


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    if len(coefficients) <= _LONGEST_CHAIN:
        return _horner(x, coefficients)
    # The first term is left out of the split, so that only one rounding is of its size.
    even, odd = (_horner(s.mul(x, x), coefficients[k::2]) for k in (2, 1))
    return s.fma(s.fma(even, x, odd), x, coefficients[0])


def _horner(x: Node, coefficients: Sequence[float]) -> Node:
    total = s.like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = s.fma(total, x, coefficient)
    return total


@cache
def _coefficients(function: Exact, low: float, high: float, terms: int) -> list[float]:
    """Those of 1, x, x² and so on, from Newton's divided differences."""
    with localcontext(Context(_DIGITS)):
        cosines = (math.cos(math.pi * (k + 0.5) / terms) for k in range(terms))
        points = [Decimal((high + low + (high - low) * cosine) / 2) for cosine in cosines]
        differences = list(map(function, points))
        for order in range(1, terms):
            for k in range(terms - 1, order - 1, -1):
                step = points[k] - points[k - order]
                differences[k] = (differences[k] - differences[k - 1]) / step
        total: list[Decimal] = []
        for point, difference in zip(points[::-1], differences[::-1], strict=True):
            pairs = zip([difference, *total], [*total, Decimal(0)], strict=True)
            total = [lower - point * same for lower, same in pairs]
        return list(map(float, total))
