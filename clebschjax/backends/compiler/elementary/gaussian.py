"""The error function, its complement and its inverse."""

from decimal import Decimal
from statistics import NormalDist

import numpy as np

from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.elementary import floats as f
from clebschjax.backends.compiler.elementary.exponential import exp
from clebschjax.backends.compiler.elementary.fits import fitted, pi, series
from clebschjax.backends.compiler.elementary.logarithmic import log1p
from clebschjax.backends.compiler.graph import Node

# Beyond this, erfc is below the least subnormal float64.
_VANISHED = 28.0


def _root_pi() -> Decimal:
    return (Decimal(pi().numerator) / pi().denominator).sqrt()


def _scaled_erf(x: Decimal) -> Decimal:
    """exp(x²)·erf x."""
    return series(2 * x / _root_pi(), lambda n: 2 * x * x / (2 * n + 1))


def _scaled_erfc(x: Decimal) -> Decimal:
    """exp(x²)·erfc x. The difference cancels 22 digits at 7, where Laplace's fraction starts."""
    if x < 7:
        return (x * x).exp() - _scaled_erf(x)
    denominator = x
    for n in range(60, 0, -1):
        denominator = x + n / (2 * denominator)
    return 1 / (denominator * _root_pi())


def _inverse_ratio(w: Decimal) -> Decimal:
    """erf⁻¹(y)/y, where w = −ln(1 − y²), by a step of Newton's method from a good guess."""
    y = (1 - (-w).exp()).sqrt()
    x = Decimal(-NormalDist().inv_cdf(float(1 - y) / 2) / 2**0.5)
    return (x - (_scaled_erf(x) - y * (x * x).exp()) * _root_pi() / 2) / y


@fitted(0, 1, single=7, double=13)
def _erf_tail(z: Decimal) -> Decimal:
    """(erf x − x)/x, where z = x²."""
    return _scaled_erf(z.sqrt()) / (z.exp() * z.sqrt()) - 1


@fitted(-1, 0.81, single=11, double=24)
def _erfc_factor(t: Decimal) -> Decimal:
    """(x + ½)·exp(x²)·erfc x, where t = (x − 3)/(x + 3)."""
    x = 3 * (1 + t) / (1 - t)
    return (x + Decimal("0.5")) * _scaled_erfc(x)


@fitted(-2, 2, single=9, double=21)
def _central_ratio(t: Decimal) -> Decimal:
    return _inverse_ratio(t + 2)


@fitted(-0.75, 0.75, single=10, double=22)
def _middle_ratio(t: Decimal) -> Decimal:
    return _inverse_ratio((t + Decimal("2.75")) ** 2)


@fitted(-1.25, 1.26, single=7, double=23)
def _outer_ratio(t: Decimal) -> Decimal:
    return _inverse_ratio((t + Decimal("4.75")) ** 2)


def erf(x: Node) -> Node:
    a = s.absolute(x)
    small = s.fma(a, _erf_tail(s.mul(a, a)), a)
    return s.copysign(s.select(s.lt(a, 1), small, s.sub(1, _positive_erfc(a))), x)


def erfc(x: Node) -> Node:
    """Below |x| = ½, 1 − erf x cancels at most about one bit."""
    value = _positive_erfc(s.absolute(x))
    value = s.select(s.lt(x, 0), s.sub(2, value), value)
    is_small = s.lt(s.absolute(x), 0.5)
    return s.select(is_small, s.fma(s.neg(x), _erf_tail(s.mul(x, x)), s.sub(1, x)), value)


def erf_inv(y: Node) -> Node:
    a = s.absolute(y)
    square, error = f.product_and_error(a, a)
    w = s.add(s.neg(log1p(s.neg(square))), s.div(error, s.sub(1, square)))
    root = s.sqrt(w)
    middle, outer = _middle_ratio(s.sub(root, 2.75)), _outer_ratio(s.sub(root, 4.75))
    ratio = s.select(s.lt(root, 3.5), middle, outer)
    ratio = s.select(s.lt(w, 4), _central_ratio(s.sub(w, 2)), ratio)
    return s.mul(y, s.select(s.eq(a, 1), np.inf, ratio))


def _positive_erfc(x: Node) -> Node:
    x = f.at_most(x, _VANISHED)
    square, error = f.product_and_error(x, x)
    factor = s.div(_erfc_factor(s.div(s.sub(x, 3), s.add(x, 3))), s.add(x, 0.5))
    gaussian = exp(s.neg(square))
    return s.mul(gaussian, s.fma(s.neg(error), factor, factor))
