"""Functions of complex numbers, whose errors are a few ulp of the modulus of the result.

Where a part of an argument is infinite or NaN, which parts of the result are is not promised.
"""

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.elementary import circular, exponential, logarithmic
from clebschjax.backends.compiler.elementary import floats as f
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Complex


def div(z: Complex, w: Complex) -> Complex:
    """Smith's way, in which no square can overflow."""
    if numbers.is_zero(w.imag):
        return Complex(s.div(z.real, w.real), s.div(z.imag, w.real))
    is_steep = s.lt(s.absolute(w.real), s.absolute(w.imag))
    z, w = (numbers.select(is_steep, _over_i(x), x) for x in (z, w))
    slope = s.copysign(f.slope(w.real, w.imag)[1], s.mul(w.real, w.imag))
    scale = s.fma(w.imag, slope, w.real)
    scale = s.select(s.eq(scale, 0), w.real, scale)
    real, imag = s.fma(z.imag, slope, z.real), s.fma(s.neg(z.real), slope, z.imag)
    return Complex(s.div(real, scale), s.div(imag, scale))


def reciprocal(z: Complex) -> Complex:
    return div(_one(z), z)


def modulus(z: Complex) -> Node:
    _, larger, stretch = _polar(z)
    is_infinite = s.either(*(s.eq(s.absolute(x), np.inf) for x in numbers.parts(z)))
    return s.select(is_infinite, np.inf, s.mul(larger, stretch))


def sign(z: Complex) -> Complex:
    _, larger, stretch = _polar(z)
    unit = Complex(*(s.div(s.div(x, larger), stretch) for x in numbers.parts(z)))
    return numbers.select(s.both(s.eq(z.real, 0), s.eq(z.imag, 0)), z, unit)


def sqrt(z: Complex) -> Complex:
    """As in XLA, either zero lies above the cut, though not for `rsqrt`."""
    return _root(Complex(z.real, s.select(s.eq(z.imag, 0), 0, z.imag)))


def rsqrt(z: Complex) -> Complex:
    return reciprocal(_root(z))


def exp(z: Complex) -> Complex:
    """The factor eˣ is applied in two halves, as it may overflow where the result does not."""
    half = exponential.exp(s.mul(z.real, 0.5))
    turned = circular.cos(z.imag), circular.sin(z.imag)
    return Complex(*(_scaled(half, _scaled(half, x)) for x in turned))


def exp2(z: Complex) -> Complex:
    return exp(Complex(*(s.mul(x, np.log(2)) for x in numbers.parts(z))))


def expm1(z: Complex) -> Complex:
    sine, value = circular.sin(s.mul(z.imag, 0.5)), exp(z)
    near = s.fma(exponential.expm1(z.real), circular.cos(z.imag), s.mul(s.mul(sine, -2), sine))
    return Complex(s.select(s.lt(z.real, 1), near, s.sub(value.real, 1)), value.imag)


def logistic(z: Complex) -> Complex:
    return reciprocal(numbers.add(_one(z), exp(numbers.neg(z))))


def log(z: Complex) -> Complex:
    slope, larger, _ = _polar(z)
    real = s.fma(logarithmic.log1p(s.mul(slope, slope)), 0.5, logarithmic.log(larger))
    return Complex(real, circular.atan2(z.imag, z.real))


def log2(z: Complex) -> Complex:
    return Complex(*(s.mul(x, 1 / np.log(2)) for x in numbers.parts(log(z))))


def log1p(z: Complex) -> Complex:
    """Near zero, 1 + z would lose the low bits of z. Near −1, |1 + z|² − 1 would round to −1."""
    x, y = z.real, z.imag
    far = log(Complex(s.add(x, 1), y))
    near = s.mul(logarithmic.log1p(s.fma(x, s.add(x, 2), s.mul(y, y))), 0.5)
    is_near = s.lt(s.add(s.absolute(x), s.absolute(y)), 0.5)
    return Complex(s.select(is_near, near, far.real), far.imag)


def power(z: Complex, w: Complex) -> Complex:
    """Its error grows with |w·ln z|."""
    zero = Complex(s.like(z.real, 0), s.like(z.real, 0))
    vanishes = s.both(numbers.equal(z, zero), s.both(s.lt(0, w.real), s.eq(w.imag, 0)))
    value = numbers.select(vanishes, zero, exp(numbers.mul(w, log(z))))
    return numbers.select(numbers.equal(w, zero), _one(z), value)


def sinh(z: Complex) -> Complex:
    real = _scaled(exponential.sinh(z.real), circular.cos(z.imag))
    return Complex(real, _scaled(exponential.cosh(z.real), circular.sin(z.imag)))


def cosh(z: Complex) -> Complex:
    real = _scaled(exponential.cosh(z.real), circular.cos(z.imag))
    return Complex(real, _scaled(exponential.sinh(z.real), circular.sin(z.imag)))


def tanh(z: Complex) -> Complex:
    """Kahan's form, which cancels nowhere. Beyond |x| = 20 the result rounds to ±1."""
    x, tangent = f.at_least(f.at_most(z.real, 20), -20), circular.tan(z.imag)
    weighted = s.mul(s.fma(tangent, tangent, 1), exponential.sinh(x))
    scale = s.fma(weighted, exponential.sinh(x), 1)
    return Complex(s.div(s.mul(weighted, exponential.cosh(x)), scale), s.div(tangent, scale))


def sin(z: Complex) -> Complex:
    return _over_i(sinh(_times_i(z)))


def cos(z: Complex) -> Complex:
    return cosh(_times_i(z))


def tan(z: Complex) -> Complex:
    return _over_i(tanh(_times_i(z)))


def _root(z: Complex) -> Complex:
    slope, larger, stretch = _polar(z)
    share = s.select(s.eq(larger, s.absolute(z.real)), 1, slope)
    major = s.mul(s.sqrt(larger), s.sqrt(s.mul(s.add(share, stretch), 0.5)))
    minor = s.select(s.eq(major, 0), 0, s.div(s.absolute(z.imag), s.add(major, major)))
    is_left = s.lt(z.real, 0)
    imag = s.copysign(s.select(is_left, major, minor), z.imag)
    return Complex(s.select(is_left, minor, major), imag)


def _one(z: Complex) -> Complex:
    return Complex(s.like(z.real, 1), s.like(z.real, 0))


def _times_i(z: Complex) -> Complex:
    return Complex(s.neg(z.imag), z.real)


def _over_i(z: Complex) -> Complex:
    return Complex(z.imag, s.neg(z.real))


def _polar(z: Complex) -> tuple[Node, Node, Node]:
    """The smaller part over the larger, the larger part, and the modulus over that."""
    is_steep, slope = f.slope(z.real, z.imag)
    larger = s.select(is_steep, s.absolute(z.imag), s.absolute(z.real))
    return slope, larger, s.sqrt(s.fma(slope, slope, 1))


def _scaled(factor: Node, x: Node) -> Node:
    """A product that is zero with x, even if the factor has overflowed."""
    return s.mul(s.select(s.eq(x, 0), s.copysign(1, factor), factor), x)
