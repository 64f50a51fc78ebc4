"""The exponential and the hyperbolic functions, from eˣ = 2ᵏ·eʳ with |r| ≤ ln(2)/2."""

import math
from decimal import Context, Decimal

import numpy as np

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.elementary import floats as f
from clebschjax.backends.compiler.elementary.fits import fitted, series
from clebschjax.backends.compiler.graph import Node

LN2 = Decimal(2).ln(Context(60))
# Beyond this, e⁻ˣ is under 2⁻⁵⁷, and so is lost in a sum with 1.
_SATURATED = 40.0


def _exact_tail(r: Decimal) -> Decimal:
    """(eʳ − 1 − r)/r²."""
    return series(Decimal("0.5"), lambda n: r / (n + 2))


_exp_tail = fitted(-0.3466, 0.3466, single=5, double=10)(_exact_tail)
# It takes one more term where no 1 hides its error.
_expm1_tail = fitted(-0.3466, 0.3466, single=6, double=11)(_exact_tail)


@fitted(0, 0.1733**2, single=3, double=6)
def _tanh_tail(z: Decimal) -> Decimal:
    """(tanh r − r)/r³, where z = r²."""
    r = z.sqrt()
    return ((1 - 2 / ((2 * r).exp() + 1)) / r - 1) / z


@fitted(0, 1, single=4, double=7)
def _sinh_tail(z: Decimal) -> Decimal:
    """(sinh r − r)/r³, where z = r²."""
    return series(1 / Decimal(6), lambda n: z / ((2 * n + 2) * (2 * n + 3)))


def exp(x: Node, correction: Node | None = None, doublings: int = 0) -> Node:
    """e^(x + correction)·2^doublings, for a correction of the size of a rounding error in x."""
    r, k = _reduced(x, doublings)
    (high,) = f.pieces((f.bias(x) + 1 - doublings) * LN2, x, 1)
    (low,) = f.pieces((f.bias(x) - 1 + doublings) * LN2, x, 1)
    if correction is None:
        return _within(x, -low, high, _scaled(r, k))
    # The correction may carry the result across either limit, so those are left to a product.
    half = s.shift("ashr", s.shift("shl", k, f.precision(x) - 1), f.precision(x))
    value = s.mul(_scaled(s.add(r, correction), s.sub(k, half)), _two_to(s.add(half, f.bias(x))))
    return _within(x, -low - 1, high + 1, value)


def exp2(x: Node) -> Node:
    whole, k = f.nearest_multiple(x, 1)
    (high,) = f.pieces(f.bias(x) + 1 - Decimal("1e-20"), x, 1)
    return _within(x, 1 - f.bias(x), high, _scaled(s.mul(s.sub(x, whole), math.log(2)), k))


def expm1(x: Node) -> Node:
    overflowing = (f.bias(x) + 1.25) * math.log(2)
    r, k = _reduced(f.at_least(f.at_most(x, overflowing), -_SATURATED), f.bias(x) - 1)
    half = _two_to(k)
    value = s.fma(half, s.fma(s.mul(r, r), _expm1_tail(r), r), s.sub(half, 0.5))
    # Below 2⁻⁶⁰ the result rounds to x, whose half could underflow.
    return s.select(s.lt(s.absolute(x), 2.0**-60), x, s.add(value, value))


def exp2m1(x: Node) -> Node:
    """From |x| = 1 on, subtracting 1 cancels at most one bit."""
    return s.select(s.lt(s.absolute(x), 1), expm1(s.mul(x, math.log(2))), s.sub(exp2(x), 1))


def logistic(x: Node) -> Node:
    return s.div(1, s.add(exp(s.neg(x)), 1))


def tanh(x: Node) -> Node:
    """By the addition theorem, as tanh(k·ln(2)/2) = (2ᵏ − 1)/(2ᵏ + 1)."""
    a = f.at_most(s.absolute(x), _SATURATED / 2)
    whole, k = f.nearest_multiple(a, 2 / math.log(2), f.bias(x))
    r = s.fma(whole, -math.log(2) / 2, a)
    z, power = s.mul(r, r), _two_to(k)
    t, below, above = s.fma(s.mul(r, z), _tanh_tail(z), r), s.sub(power, 1), s.add(power, 1)
    return s.copysign(s.div(s.fma(above, t, below), s.fma(below, t, above)), x)


def sinh(x: Node) -> Node:
    a, z = s.absolute(x), s.mul(x, x)
    half, small = exp(a, doublings=-1), s.fma(s.mul(a, z), _sinh_tail(z), a)
    return s.copysign(s.select(s.lt(a, 1), small, s.sub(half, s.div(0.25, half))), x)


def cosh(x: Node) -> Node:
    half = exp(s.absolute(x), doublings=-1)
    return s.add(half, s.div(0.25, half))


def _reduced(x: Node, offset: int) -> tuple[Node, Node]:
    """r, and an integer whose low bits are k + offset."""
    whole, k = f.nearest_multiple(x, 1 / math.log(2), offset)
    for piece in f.pieces(LN2, x, 2):
        x = s.fma(whole, -piece, x)
    return x, k


def _two_to(biased: Node) -> Node:
    """The power of two whose field of the exponent is the low bits of an integer."""
    return f.from_bits(s.shift("shl", biased, np.finfo(f"f{biased.dtype.itemsize}").nmant))


def _scaled(r: Node, k: Node) -> Node:
    """2ᵏ·eʳ, if that is a normal number."""
    value = s.fma(s.fma(_exp_tail(r), r, 1), r, 1)
    return f.from_bits(s.add(f.bits(value), s.shift("shl", k, f.precision(r))))


def _within(x: Node, low: float, high: float, value: Node) -> Node:
    """The value between the limits, 0 below and infinity above them, and NaN for NaN."""
    return s.select(s.le(x, high), s.select(s.lt(x, low), 0, value), s.add(x, np.inf))
