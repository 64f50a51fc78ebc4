"""Judging an interval of a step from the conditions' values and slopes at its two ends.

Those give a cubic for each condition, which lies within the hull of its four Bézier points. A third
sample, halfway along the cubic of the state, tells how well it fits. An interval is settled for a
condition if the hull keeps clear of zero or is monotone, by a margin for that fit. Any other is
halved, so a dip through zero is found however narrow it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from clebschjax.stepping.state import Sides

# A dip that the cubic does not fit is halved down to this share of a step, however shallow it looks.
_NARROWEST_HIDDEN_DIP = 2.0**-8


class Sample(NamedTuple):
    """A point of a step. Its velocity and its conditions' slopes are by the fraction."""

    fraction: Array
    u: Array
    velocity: Array
    values: Array
    slopes: Array


Conditions = Callable[[Array, Array, Array], tuple[Array, Array]]
"""From a fraction, a state and a velocity to the values and the slopes."""


def has_crossed(sides: Sides, values: Array) -> Array:
    """Whether each condition has left its side. To land on zero is to cross, unless it was there."""
    beyond = jnp.where(sides.band > 0, sides.sign * values < -sides.band, sides.sign * values <= 0)
    return jnp.where(sides.sign == 0, jnp.abs(values) > sides.band, beyond)


def sides_at(sides: Sides, sample: Sample, fired: Array, rounding: Array) -> Sides:
    """The sides at a later sample, at which some events may have fired."""
    crossed, size = has_crossed(sides, sample.values) | fired, jnp.abs(sample.values)
    on_zero = crossed & (size <= jnp.where(fired, rounding, 0))
    heading = jnp.where(sample.slopes == 0, 0, -sides.sign)
    sign = jnp.where(on_zero, heading, jnp.where(crossed, jnp.sign(sample.values), sides.sign))
    stays = ~crossed & (size <= sides.band)
    band = jnp.where(
        on_zero, rounding + jnp.finfo(size.dtype).tiny, jnp.where(stays, sides.band, 0)
    )
    return Sides(sign, band, jnp.where(stays, sides.strict, 0))


def is_settled(
    conditions: Conditions, left: Sample, right: Sample, sides: Sides, rounding: Array
) -> Array:
    """Whether each condition has a zero between two samples only if it has crossed, and then one."""
    share = right.fraction - left.fraction
    width = share.astype(left.u.dtype)
    first, last, rise = width * left.slopes, width * right.slopes, right.values - left.values
    middle = (left.u + right.u) / 2 + width / 8 * (left.velocity - right.velocity)
    chord = 1.5 * (right.u - left.u) - width / 4 * (left.velocity + right.velocity)
    value, slope = conditions(
        left.fraction + share / 2, middle, chord / jnp.where(width > 0, width, 1)
    )
    misfit = jnp.abs(value - (left.values + rise / 2 + (first - last) / 8))
    misfit += jnp.abs(width * slope - (1.5 * rise - (first + last) / 4)) / 4

    legs = first / 3, rise - (first + last) / 3, last / 3
    least, greatest = (f(f(legs[0], legs[1]), legs[2]) for f in (jnp.minimum, jnp.maximum))
    monotone = (least >= 2 * misfit) | (greatest <= -2 * misfit)
    sign, variation = sides.sign, greatest - least
    hull = jnp.minimum(
        jnp.minimum(sign * left.values, sign * right.values),
        jnp.minimum(sign * (left.values + legs[0]), sign * (right.values - legs[2])),
    )
    clear = hull > 4 * misfit + variation / 8
    hidden = (sign * first < 0) & (sign * last > 0) & (8 * misfit > variation + rounding)
    clear &= ~(hidden & (width > _NARROWEST_HIDDEN_DIP))
    flat = jnp.maximum(greatest, -least) + misfit <= rounding
    return monotone | clear | flat


def estimated_zeros(left: Sample, right: Sample) -> Array:
    """For each condition, Newton's step from the better end, or else the middle of the interval."""
    steps = [
        (x.values / jnp.where(x.slopes == 0, jnp.nan, x.slopes)).astype(x.fraction.dtype)
        for x in (left, right)
    ]
    zeros = jnp.where(
        jnp.abs(steps[1]) < jnp.abs(steps[0]), right.fraction - steps[1], left.fraction - steps[0]
    )
    inside = (left.fraction < zeros) & (zeros < right.fraction)
    return jnp.where(inside, zeros, (left.fraction + right.fraction) / 2)
