"""Judging an interval of a step from the conditions' values and slopes at its two ends.

Those give a cubic for each condition, which lies within the hull of its four Bézier points. A third
sample, halfway along the cubic of the state, tells how well it fits. An interval is settled for a
condition if the hull keeps clear of zero or is monotone, by a margin for that fit. Any other is
halved, so a dip through zero is found however narrow it is.
"""

import jax.numpy as jnp
from jax import Array

from clebschjax.core.arrays import larger, smaller
from clebschjax.stepping.events.conditions import Conditions, Sample
from clebschjax.stepping.interior import Interior

# A dip that the cubic does not fit is halved down to this share of a step, however shallow it is.
_NARROWEST_HIDDEN_DIP = 2.0**-8


def is_settled(
    conditions: Conditions,
    interior: Interior,
    left: Sample,
    right: Sample,
    sign: Array,
    rounding: Array,
) -> Array:
    """Whether each condition, on the side of some sign, has at most the zero that its ends show."""
    share = right.fraction - left.fraction
    width = share.astype(left.u.dtype)
    first, last, rise = width * left.slopes, width * right.slopes, right.values - left.values
    middle = (left.u + right.u) / 2 + width / 8 * (left.velocity - right.velocity)
    chord = 1.5 * (right.u - left.u) - width / 4 * (left.velocity + right.velocity)
    t, dt = interior.time(left.fraction + share / 2), share * interior.step.dt
    value, slope = conditions.along(t, middle, dt, chord)
    misfit = jnp.abs(value - (left.values + rise / 2 + (first - last) / 8))
    misfit += jnp.abs(slope - (1.5 * rise - (first + last) / 4)) / 4

    # The misfit was seen at one point and may be larger elsewhere, hence its factors of 2 to 8.
    legs = first * (1 / 3), rise - (first + last) * (1 / 3), last * (1 / 3)
    least, greatest = (f(f(legs[0], legs[1]), legs[2]) for f in (smaller, larger))
    monotone, variation = (least >= 2 * misfit) | (greatest <= -2 * misfit), greatest - least
    hull = smaller(
        smaller(sign * left.values, sign * right.values),
        smaller(sign * (left.values + legs[0]), sign * (right.values - legs[2])),
    )
    hidden = (sign * first < 0) & (sign * last > 0) & (8 * misfit > variation + rounding)
    clear = (hull > 4 * misfit + variation / 8) & ~(hidden & (width > _NARROWEST_HIDDEN_DIP))
    return monotone | clear | (larger(greatest, -least) + misfit <= rounding)


def estimated_zeros(left: Sample, right: Sample) -> Array:
    """For each condition, that of its cubic, or else the middle of the interval.

    It is found by Newton's steps from the end that is nearer to zero, so as to keep its digits.
    """
    flipped = jnp.abs(right.values) < jnp.abs(left.values)

    def near_and_far(a: Array, b: Array) -> tuple[Array, Array]:
        return jnp.where(flipped, b, a), jnp.where(flipped, a, b)

    start, end = near_and_far(left.fraction, right.fraction)
    value, other = near_and_far(left.values, right.values)
    width = (end - start).astype(value.dtype)
    first, last = (width * x for x in near_and_far(left.slopes, right.slopes))
    square, cube = 3 * (other - value) - 2 * first - last, first + last - 2 * (other - value)
    s = value / (value - other)
    for _ in range(2):
        s -= (value + s * (first + s * (square + s * cube))) / (
            first + s * (2 * square + 3 * s * cube)
        )
    zeros = start + s.astype(start.dtype) * (end - start)
    inside = (left.fraction < zeros) & (zeros < right.fraction)
    return jnp.where(inside, zeros, (left.fraction + right.fraction) / 2)
