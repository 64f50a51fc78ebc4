"""Logarithms, and the powers and inverse hyperbolic functions that are made of them.

With x = 2ᵏ·(1 + d) and √½ ≤ 1 + d < √2, ln x = k·ln 2 + 2·atanh t, where t = d/(2 + d).
"""

import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import reduce

import numpy as np

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.elementary import floats as f
from clebschjax.backends.compiler.elementary.exponential import LN2, exp
from clebschjax.backends.compiler.elementary.fits import fitted, series
from clebschjax.backends.compiler.graph import Node

_DOUBLE = np.dtype(np.float64)
# Beyond this, 1 is lost in a sum with x. Below it, x² does not overflow even in float32.
_LARGE = 2.0**60


@fitted(0, 0.1716**2, single=3, double=7)
def _atanh_tail(z: Decimal) -> Decimal:
    """2·(atanh t − t)/t³, where z = t²."""
    return series(2 / Decimal(3), lambda n: z * (2 * n + 1) / (2 * n + 3))


@fitted(0, 0.1716**2, single=3, double=8)
def _atanh_far_tail(z: Decimal) -> Decimal:
    """2·(atanh t − t − t³/3)/t⁵."""
    return series(2 / Decimal(5), lambda n: z * (2 * n + 3) / (2 * n + 5))


def log(x: Node) -> Node:
    k, d, _ = _split(x)
    return _where_defined(x, s.fma(k, math.log(2), _near_one(d)))


def log2(x: Node) -> Node:
    k, d, _ = _split(x)
    return _where_defined(x, s.fma(_near_one(d), 1 / math.log(2), k))


def log1p(x: Node) -> Node:
    return _of_one_plus(x, lambda k, rest: s.fma(k, math.log(2), rest))


def log2p1(x: Node) -> Node:
    return _of_one_plus(x, lambda k, rest: s.fma(rest, 1 / math.log(2), k))


def asinh(x: Node) -> Node:
    a = s.absolute(x)
    excess = s.fma(a, s.div(a, s.add(s.sqrt(s.fma(a, a, 1)), 1)), a)
    return s.copysign(_log1p_or_of_twice(excess, a), x)


def acosh(x: Node) -> Node:
    d = s.sub(x, 1)
    excess = s.add(d, s.sqrt(s.fma(d, d, s.add(d, d))))
    return s.select(s.lt(x, 1), np.nan, _log1p_or_of_twice(excess, x))


def atanh(x: Node) -> Node:
    a = s.absolute(x)
    twice = s.add(a, a)
    value = s.mul(log1p(s.fma(twice, s.div(a, s.sub(1, a)), twice)), 0.5)
    return s.select(s.lt(1, a), np.nan, s.copysign(value, x))


def cbrt(x: Node) -> Node:
    """One step of Newton's method makes up for what the logarithm has lost."""
    a = s.absolute(x)
    root = exp(s.mul(log(a), 1 / 3))
    better = s.fma(s.sub(s.div(a, s.mul(root, root)), root), 1 / 3, root)
    return s.copysign(s.select(s.both(s.lt(0, root), s.lt(root, np.inf)), better, root), x)


def power(x: Node, y: Node) -> Node:
    """xʸ, with the special cases of IEEE 754."""
    if y.op == "constant" and 0 < abs(y.detail) <= 3.5 and y.detail % 0.5 == 0:
        return _simple_power(x, float(y.detail))
    a, half = s.absolute(x), s.mul(y, 0.5)
    value = s.select(s.either(s.eq(a, 1), s.eq(y, 0)), 1, _positive_power(a, y))
    is_whole = s.eq(s.trunc(y), y)
    is_odd = s.both(is_whole, s.ne(s.trunc(half), half))
    is_negative = s.both(s.lt(x, 0), s.lt(-np.inf, x))
    value = s.select(is_odd, s.copysign(value, x), value)
    return s.select(s.both(is_negative, s.invert(is_whole)), np.nan, value)


def _simple_power(x: Node, y: float) -> Node:
    """For the multiples of ½ that potentials are made of. Only small ones: each factor rounds."""
    factors = [x] * int(abs(y))
    if y % 1:
        root = s.select(s.eq(x, -np.inf), np.inf, s.absolute(s.sqrt(x)))
        factors = [root, *map(s.absolute, factors)]
    if y > 0:
        return reduce(s.mul, factors)
    # Four times the product is a normal number just where its reciprocal is.
    return s.div(4, reduce(s.mul, factors, s.like(x, 4)))


def _positive_power(x: Node, y: Node) -> Node:
    """The exponential magnifies the error of y·ln x, so that is found in a higher precision."""
    if x.dtype != _DOUBLE:
        return s.convert(exp(s.mul(s.convert(y, _DOUBLE), log(s.convert(x, _DOUBLE)))), x.dtype)
    high, low = _long_log(x)
    product, error = f.product_and_error(_where_defined(x, high), y)
    return exp(product, s.fma(low, y, error))


def _long_log(x: Node) -> tuple[Node, Node]:
    """ln x to 64 bits, as a sum of two numbers."""
    k, d, _ = _split(x)
    t = s.div(d, s.add(d, 2))
    t_error = s.div(s.fma(s.neg(t), d, s.fma(t, -2, d)), s.add(d, 2))
    z, z_error = f.product_and_error(t, t)
    cube, cube_error = f.product_and_error(z, t)
    two_thirds, ln2 = f.pieces(Fraction(2, 3), x, 2), f.pieces(LN2, x, 2)
    factor = s.fma(z, _atanh_far_tail(z), two_thirds[0])
    factor_error = s.fma(z, _atanh_far_tail(z), s.sub(two_thirds[0], factor))
    tail, low = f.product_and_error(cube, factor)
    low = s.fma(cube, s.add(factor_error, two_thirds[1]), low)
    low = s.fma(s.fma(z_error, t, cube_error), factor, low)
    low = s.fma(s.add(t_error, t_error), s.fma(z, s.add(z, 1), 1), low)

    high, error = f.product_and_error(k, ln2[0])
    low = s.add(low, s.fma(k, ln2[1], error))
    for term in s.add(t, t), tail:
        high, error = f.sum_and_error(high, term)
        low = s.add(low, error)
    return high, low


def _split(x: Node) -> tuple[Node, Node, Node]:
    """k, d, and the field of the exponent of 2ᵏ."""
    width, least = f.precision(x), f.bits(s.like(x, math.sqrt(0.5)))
    moved = s.add(f.bits(x), s.sub(f.bits(s.like(x, 1)), least))
    field = s.shift("lshr", moved, width)
    significand = f.from_bits(s.add(s.both(moved, (1 << width) - 1), least))
    # Few processors convert vectors of long integers, so the field is made the end of a float.
    large = f.from_bits(s.either(field, f.bits(s.like(x, 2.0**width))))
    return s.sub(large, 2.0**width + f.bias(x)), s.sub(significand, 1), field


def _of_one_plus(x: Node, combine: Callable[[Node, Node], Node]) -> Node:
    """A logarithm of 1 + x, which is combine(k, ln(1 + d))."""
    rounded = s.add(x, 1)
    k, d, field = _split(rounded)
    # What the sum has lost is kept by d = 2⁻ᵏ·x + (2⁻ᵏ − 1).
    scale = f.from_bits(s.shift("shl", s.sub(2 * f.bias(x), field), f.precision(x)))
    d = s.select(s.lt(x, 2.0 ** f.precision(x)), s.fma(x, scale, s.sub(scale, 1)), d)
    return s.copysign(_where_defined(rounded, combine(k, _near_one(d))), x)


def _near_one(d: Node) -> Node:
    """ln(1 + d). As 2·t = d − t·d, the error of t enters only a small term."""
    t = s.div(d, s.add(d, 2))
    z = s.mul(t, t)
    return s.fma(t, s.fma(z, _atanh_tail(z), s.neg(d)), d)


def _where_defined(x: Node, value: Node) -> Node:
    """A logarithm of x, given its value for a positive normal number."""
    below = s.select(s.le(0, x), s.like(x, -np.inf), np.nan)
    return s.select(s.le(f.tiny(x), x), s.select(s.lt(x, np.inf), value, x), below)


def _log1p_or_of_twice(excess: Node, x: Node) -> Node:
    """ln(1 + excess), which for a large x is ln(2·x)."""
    is_large = s.lt(_LARGE, x)
    value = log1p(s.select(is_large, x, excess))
    return s.select(is_large, s.add(value, math.log(2)), value)
