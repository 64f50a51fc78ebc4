"""The conditions of events: their values and slopes, and the side of zero that each is on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import larger, smaller
from clebschjax.methods.dynamics import generic_direction
from clebschjax.methods.step import Step
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.state import Sides


class Sample(NamedTuple):
    """A point of a step. Its velocity and its conditions' slopes are by the fraction."""

    fraction: Array
    u: Array
    velocity: Array
    values: Array
    slopes: Array


def condition_values(problem: Problem, inputs: Inputs, t: Array, u: Array) -> Array:
    """One for each event. That of a timer is always one."""
    one, conditions = [jnp.ones((), u.dtype)], (rule.condition for rule in problem.events)
    return jnp.stack([(problem.evaluate(f, inputs, t, u) if f else one)[0] for f in conditions])


class Conditions:
    """Those of a problem. Nothing here has a derivative."""

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self._problem, self._inputs = problem, lax.stop_gradient(inputs)

    def values(self, t: Array, u: Array) -> Array:
        return condition_values(self._problem, self._inputs, t, u)

    def along(self, t: Array, u: Array, dt: Array, du: Array) -> tuple[Array, Array]:
        """The values, short of infinity, and their slopes where they have any."""
        values, slopes = jax.jvp(self.values, (t, u), (dt, du))
        # `is_settled` adds up several of them, which must not overflow.
        large = jnp.finfo(u.dtype).max / 16
        return smaller(large, larger(-large, values)), jnp.where(jnp.abs(slopes) < large, slopes, 0)

    def sample(self, step: Step, fraction: Array, t: Array, u: Array) -> Sample:
        inside = t if step.window is None else jnp.clip(t, *step.window)
        velocity = step.length * self._problem.dynamics.velocity(inside, u, step.args)
        return Sample(fraction, u, velocity, *self.along(t, u, step.dt, velocity))

    def rounding(self, t: Array, u: Array, size: Array) -> Array:
        """How much the rounding of the time, and of a state of some size, changes each value."""
        by_time = jnp.finfo(t.dtype).eps / 2 * t, jnp.zeros_like(u)
        by_state = jnp.zeros_like(t), jnp.finfo(u.dtype).eps * self._generic_change(size)
        first, second = (jnp.abs(self.along(t, u, *change)[1]) for change in (by_time, by_state))
        return first + second

    def first_sides(self, step: Step, u: Array) -> Sides:
        """Those at the start of a run, where a zero is no event.

        A condition of the state alone that vanishes all around the start, such as max(−μ₁, 0),
        fires where it ceases to.
        """
        sample = self.sample(step, jnp.zeros_like(step.t), step.t, u)
        band = _band(sample, self.rounding(step.t, u, jnp.abs(u)))
        on_zero = jnp.abs(sample.values) <= band
        timeless = [x.condition and not x.condition.reads_time for x in self._problem.events]
        vanishes = (sample.values == 0) & np.array(timeless, bool)
        # The change is far above rounding, and small enough to stay near the start.
        for change in sample.velocity, self._generic_change(jnp.abs(u)):
            vanishes &= self.values(step.t, u + 1e-3 * change) == 0
        sign = jnp.sign(jnp.where(on_zero, sample.slopes, sample.values))
        return Sides(sign, jnp.where(on_zero & ~vanishes, band, 0), vanishes.astype(u.dtype))

    def sides_after_reset(
        self, step: Step, u: Array, old: Sides, fired: Array, rounding: Array
    ) -> Sides:
        """Those at the start of the step after a reset, which is no event for any condition.

        One that its own reset leaves on the zero must get clear of it by the side that it heads
        for. If it cannot, its events pile up.
        """
        sample = self.sample(step, jnp.zeros_like(step.t), step.t, lax.stop_gradient(u))
        band = jnp.where(fired, _band(sample, rounding), old.band)
        on_zero = jnp.abs(sample.values) <= band
        heading = jnp.where(sample.slopes == 0, -old.sign, jnp.sign(sample.slopes))
        sign = jnp.where(on_zero, jnp.where(band > 0, heading, old.sign), jnp.sign(sample.values))
        strict = on_zero & jnp.where(fired, self._problem.resets & (sign != 0), old.strict > 0)
        return Sides(sign, jnp.where(on_zero, band, 0), strict.astype(u.dtype))

    def _generic_change(self, size: Array) -> Array:
        """One that is as large as each block of μ, and as each entry of x."""
        dynamics = self._problem.dynamics
        in_mu = np.arange(len(size)) < dynamics.algebra.dim
        return generic_direction(size) * jnp.where(in_mu, dynamics.means(size), size)


def has_crossed(sides: Sides, values: Array) -> Array:
    """Whether each condition has left its side. To land on zero is to cross, unless from there."""
    beyond = jnp.where(sides.band > 0, sides.sign * values < -sides.band, sides.sign * values <= 0)
    return jnp.where(sides.sign == 0, jnp.abs(values) > sides.band, beyond)


def falls_through(sides: Sides, values: Array) -> Array:
    """Whether a condition has crossed its zero without having left it since its reset."""
    return (sides.band > 0) & (sides.strict > 0) & has_crossed(sides, values)


def sides_at(sides: Sides, sample: Sample, fired: Array, rounding: Array) -> Sides:
    """The sides at a later sample, at which some events may have fired."""
    crossed, size = has_crossed(sides, sample.values) | fired, jnp.abs(sample.values)
    on_zero = crossed & (size <= jnp.where(fired, rounding, 0))
    heading = jnp.where(sample.slopes == 0, 0, -sides.sign)
    sign = jnp.where(on_zero, heading, jnp.where(crossed, jnp.sign(sample.values), sides.sign))
    stays, least = ~crossed & (size <= sides.band), jnp.finfo(size.dtype).tiny
    band = jnp.where(on_zero, rounding + least, jnp.where(stays, sides.band, 0))
    return Sides(sign, band, jnp.where(stays, sides.strict, 0))


def _band(sample: Sample, rounding: Array) -> Array:
    """How large a value counts as zero, where a step starts from a zero that was computed.

    Its place may be off by eps^0.6 of a step, which is less than the narrowest interval of a scan,
    and its value by the roundings of the search and of a reset.
    """
    precision = jnp.finfo(rounding.dtype)
    return precision.eps**0.6 * jnp.abs(sample.slopes) + 64 * rounding + precision.tiny
