"""The circular functions, from x = k·π/2 + r with |r| ≤ π/4, and their inverses."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cache

import numpy as np

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.stored import from_constant
from clebschjax.backends.compiler.arrays.tables import read
from clebschjax.backends.compiler.elementary import floats as f
from clebschjax.backends.compiler.elementary.fits import fitted, pi, series
from clebschjax.backends.compiler.graph import INDEX, Node

_DOUBLE, _LONG = np.dtype(np.float64), np.dtype(np.int64)
# A huge argument is multiplied by 2/π in so many digits of so many bits, whose products fit int64.
_DIGITS, _BITS = 7, 28


@fitted(0, 0.79**2, single=3, double=6)
def _sin_tail(z: Decimal) -> Decimal:
    """(sin r − r)/r³, where z = r²."""
    return series(-1 / Decimal(6), lambda n: -z / ((2 * n + 2) * (2 * n + 3)))


@fitted(0, 0.79**2, single=4, double=7)
def _cos_tail(z: Decimal) -> Decimal:
    """(cos r − 1)/r²."""
    return series(Decimal("-0.5"), lambda n: -z / ((2 * n + 1) * (2 * n + 2)))


@fitted(0, 1, single=9, double=22)
def _atan_tail(z: Decimal) -> Decimal:
    """(atan r − r)/r³, from Euler's series."""
    return (series(1 / (1 + z), lambda n: 2 * n * z / ((2 * n + 1) * (1 + z))) - 1) / z


@fitted(0, 0.25, single=5, double=13)
def _asin_tail(z: Decimal) -> Decimal:
    """(asin r − r)/r³."""
    return series(1 / Decimal(6), lambda n: z * (2 * n + 1) ** 2 / ((2 * n + 2) * (2 * n + 3)))


def sin(x: Node) -> Node:
    return _sine(*_reduced(x))


def cos(x: Node) -> Node:
    return _cosine(*_reduced(x))


def tan(x: Node) -> Node:
    r, k = _reduced(x)
    (sine, cosine), even = _near_zero(r), _is_even(k)
    return s.div(s.select(even, sine, s.neg(cosine)), s.select(even, cosine, sine))


def sinpi(x: Node) -> Node:
    value = _sine(*_half_turns(x))
    return s.select(s.eq(value, 0), s.copysign(0, x), value)


def cospi(x: Node) -> Node:
    value = _cosine(*_half_turns(x))
    return s.select(s.eq(value, 0), 0, value)


def tanpi(x: Node) -> Node:
    return s.div(sinpi(x), cospi(x))


def atan(x: Node) -> Node:
    a = s.absolute(x)
    is_steep = s.lt(1, a)
    angle = _small_atan(s.select(is_steep, s.div(1, a), a))
    return s.copysign(s.select(is_steep, _short_of(2, angle, 1), angle), x)


def atan2(y: Node, x: Node) -> Node:
    is_steep, slope = f.slope(x, y)
    angle = _small_atan(slope)
    angle = s.select(is_steep, _short_of(2, angle, 1), angle)
    return s.copysign(s.select(f.has_sign(x), _short_of(1, angle, 1), angle), y)


def asin(x: Node) -> Node:
    is_small, angle = _small_asin(x)
    return s.copysign(s.select(is_small, angle, _short_of(2, angle, 2)), x)


def acos(x: Node) -> Node:
    is_small, angle = _small_asin(x)
    far = s.select(s.lt(x, 0), _short_of(1, angle, 2), s.add(angle, angle))
    return s.select(is_small, _short_of(2, s.copysign(angle, x), 1), far)


def _sine(r: Node, k: Node) -> Node:
    sine, cosine = _near_zero(r)
    return _negated(s.select(_is_even(k), sine, cosine), k)


def _cosine(r: Node, k: Node) -> Node:
    sine, cosine = _near_zero(r)
    return _negated(s.select(_is_even(k), cosine, sine), s.add(k, 1))


def _near_zero(r: Node) -> tuple[Node, Node]:
    """sin r and cos r. The sine is a product, which keeps the sign of a zero."""
    z = s.mul(r, r)
    return s.mul(r, s.fma(z, _sin_tail(z), 1)), s.fma(z, _cos_tail(z), 1)


def _is_even(k: Node) -> Node:
    return s.eq(s.both(k, 1), 0)


def _negated(x: Node, k: Node) -> Node:
    """−x if k is 2 or 3 modulo 4, and else x."""
    sign = s.both(s.shift("shl", k, 8 * k.dtype.itemsize - 2), np.iinfo(k.dtype).min)
    return f.from_bits(s.xor(f.bits(x), sign))


def _half_turns(x: Node) -> tuple[Node, Node]:
    """r and k for the angle π·x."""
    x = s.fma(s.rint(s.mul(x, 0.5)), -2, x)
    whole, k = f.nearest_multiple(x, 2)
    return s.mul(s.fma(whole, -0.5, x), math.pi), k


def _reduced(x: Node) -> Sequence[Node]:
    """r, and an integer that is k modulo 4."""
    whole, k = f.nearest_multiple(x, 2 / math.pi)
    r = x
    for piece in f.pieces(pi() / 2, x, 3):
        r = s.fma(whole, -piece, r)
    # The rounding of 2/π moves r by up to 7e-5 and 0.003 at these bounds. The fits allow 0.0046.
    is_huge = s.lt(2.0**40 if x.dtype == _DOUBLE else 2.0**16, s.absolute(x))
    return f.unless(s.both(is_huge, s.is_finite(x)), lambda: _reduced_exactly(x), [r, k])


def _reduced_exactly(x: Node) -> list[Node]:
    """Payne and Hanek's way: the bits of 2/π that would add a multiple of 4 to k are skipped."""
    bits = f.bits(s.convert(s.absolute(x), _DOUBLE))
    field, last = s.shift("lshr", bits, 52), (1 << _BITS) - 1
    whole = s.shift("shl", s.either(s.both(bits, 2**52 - 1), 2**52), s.both(field, 3))
    low, high = s.both(whole, last), s.shift("lshr", whole, _BITS)
    first = s.maximum(s.sub(s.convert(s.shift("lshr", field, 2), INDEX), 256), 0)
    table = from_constant(x.graph, _two_over_pi(), _LONG)

    column = previous = s.like(bits, 0)
    digits = []
    for place in reversed(range(_DIGITS)):
        factor = read(table, [s.add(first, place * _BITS // 4)])
        carried = s.add(s.shift("lshr", column, _BITS), s.mul(high, previous))
        column, previous = s.add(carried, s.mul(low, factor)), factor
        digits.append(s.convert(s.both(column, last), INDEX))

    # The first digit has two bits before the point. The last two are only there for their carry.
    k = s.shift("lshr", s.add(digits[-1], 1 << (_BITS - 3)), _BITS - 2)
    fraction = s.convert(s.sub(digits[-1], s.shift("shl", k, _BITS - 2)), _DOUBLE)
    for digit in digits[-2:1:-1]:
        fraction = s.fma(fraction, 2.0**_BITS, s.convert(digit, _DOUBLE))
    r = s.convert(s.mul(fraction, math.pi * 2.0 ** (1 - _BITS * (_DIGITS - 2))), x.dtype)
    k = s.convert(k, f.bits(x).dtype)
    return [s.select(s.lt(x, 0), s.neg(value), value) for value in (r, k)]


@cache
def _two_over_pi() -> list[int]:
    """Entry j is the first digit of 2/π that counts if the field of the exponent is 4·(256 + j)."""
    scaled = int(2 ** (1200 + 1) / pi())
    exponents = (4 * (256 + j) - 1075 for j in range(256 + _DIGITS * _BITS // 4 - _BITS // 4))
    return [(scaled >> (1200 - e - _BITS + 2)) % (1 << _BITS) for e in exponents]


def _small_atan(r: Node) -> Node:
    z = s.mul(r, r)
    return s.fma(s.mul(r, z), _atan_tail(z), r)


def _small_asin(x: Node) -> tuple[Node, Node]:
    """Whether |x| ≤ ½. If so then asin |x|, and if not then half of acos |x|."""
    a = s.absolute(x)
    is_small = s.le(a, 0.5)
    z = s.select(is_small, s.mul(a, a), s.fma(a, -0.5, 0.5))
    r = s.select(is_small, a, s.sqrt(z))
    return is_small, s.fma(s.mul(r, z), _asin_tail(z), r)


def _short_of(divisor: int, angle: Node, factor: int) -> Node:
    """π/divisor − factor·angle."""
    high, low = f.pieces(pi() / divisor, angle, 2)
    return s.add(s.fma(angle, -factor, low), high)
