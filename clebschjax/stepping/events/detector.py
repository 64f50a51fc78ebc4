"""The event detector: a scan of each step from left to right for the zeros of the conditions."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax._control import choose, repeat, when
from clebschjax.methods.dynamics import generic_direction
from clebschjax.methods.scheme import Step
from clebschjax.stepping.events.firing import (
    Firing,
    Log,
    blank_log,
    condition_values,
    located,
    logged,
    needs_entry,
)
from clebschjax.stepping.events.intervals import (
    Sample,
    estimated_zeros,
    has_crossed,
    is_settled,
    sides_at,
)
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.state import EventState, Position, Sides
from clebschjax.stepping.status import Status
from clebschjax.stepping.steppers.interior import Interior

# So many points may be examined before a step reaches its end.
_MOST_SAMPLES = 100_000
# Every so many points, the search for a zero halves its interval whatever Newton's step says.
_NEWTON_STEPS = 8


class Screening(NamedTuple):
    """A first look at a step.

    Attributes:
        rounding: That of each condition.
        due: The events that fire at the step's end, whatever their conditions say.
        suspect: Whether the step has to be scanned.
    """

    start: Sample
    end: Sample
    rounding: Array
    due: Array
    suspect: Array


class Detection(NamedTuple):
    """How a scan ended.

    Attributes:
        reached: The fraction of the step up to which it counts.
        last: The last firing. If one of its events resets or stops, that is where the step ends.
    """

    state: EventState
    log: Log | None
    reached: Array
    last: Firing
    status: Array


class _Scan(NamedTuple):
    """The step is done with up to `left`, and the interval from there to `right` is next."""

    going: Array
    left: Sample
    right: Sample
    found: Detection


class Detector:
    """That of a run which `has_tangents` if it is differentiated in forward mode."""

    def __init__(self, problem: Problem, inputs: Inputs, has_tangents: bool) -> None:
        self.problem, self._has_tangents, rules = problem, has_tangents, problem.events
        self._fixed: Inputs = lax.stop_gradient(inputs)
        self._has_condition = np.array([rule.condition is not None for rule in rules])
        self._directions = np.array([rule.direction for rule in rules], problem.dtype)
        self.resets = np.array([rule.reset is not None for rule in rules])
        self.stops = np.array([rule.stops for rule in rules])

    def start(self, step: Step, u: Array, sides: Array) -> tuple[EventState, Log]:
        """The state before a first step, with the given sides unless they are NaN.

        A start on a zero is no event. A condition of the state alone that vanishes all around the
        start, such as max(−μ₁, 0), fires where it ceases to.
        """
        sample = self._sample(step, jnp.zeros_like(step.t), step.t, u)
        band = self._band(sample, self._rounding(step.t, u, jnp.abs(u)))
        on_zero = jnp.abs(sample.values) <= band
        nearby = [u + 1e-3 * sample.velocity, u + 1e-3 * generic_direction(u) * self._sizes(abs(u))]
        vanishes = np.array(
            [not getattr(x.condition, "reads_time", True) for x in self.problem.events]
        )
        for values in sample.values, *(self._values(step.t, x) for x in nearby):
            vanishes = vanishes & (values == 0)
        sign = jnp.sign(jnp.where(on_zero, sample.slopes, sample.values))
        own = jnp.stack([sign, jnp.where(on_zero & ~vanishes, band, 0), vanishes.astype(u.dtype)])
        sides = lax.stop_gradient(jnp.where(jnp.isnan(sides), own, sides))
        counts, zero = jnp.zeros(len(self.stops), jnp.int32), jnp.int32(0)
        state = EventState(Sides(*sides), counts, zero, zero, self._fixed.lag)
        return state, blank_log(self.problem, self.no_firing(u))

    def no_firing(self, u: Array) -> Firing:
        time = jnp.zeros_like(self._fixed.times.t0)
        return Firing(jnp.zeros(len(self.stops), bool), time, time, jnp.zeros_like(u))

    def screen(
        self, interior: Interior, state: EventState, taken: Array, limit: Position | None
    ) -> Screening:
        """Most steps need no more than this, which takes nothing from within them."""
        interior = _without_derivatives(interior)
        step, dense, zero = interior.step, interior.dense, jnp.zeros_like(interior.step.t)
        start, end = (
            self._sample(step, x, interior.time(x), interior.unlift(y))
            for x, y in [(zero, dense.start), (zero + 1, dense.end)]
        )
        size = jnp.maximum(jnp.abs(start.u), jnp.abs(end.u))
        rounding = self._rounding(step.t + step.dt, end.u, size)
        due, after = jnp.zeros(len(self.stops), bool), interior.after
        if (timers := self._fixed.times.timers) is not None:
            arrives = after.jumps != interior.before.jumps
            due = arrives & (timers[after.jumps] == np.arange(len(due), dtype=np.int32))
        if limit is not None:
            # A repeat rounds differently, and must not leave a firing to the next segment.
            due |= self._has_condition & ~after.is_before(limit.clock)
        wanted = self._is_wanted(state, end.values, limit)
        quiet = self._is_settled(interior, start, end, state.sides, rounding) & ~wanted
        quiet &= ~self._returns(state.sides, end.values)
        suspect = jnp.any((~quiet & self._has_condition) | (due & self._is_armed(state, limit)))
        return Screening(start, end, rounding, due, taken & suspect)

    def scan(
        self,
        interior: Interior,
        screening: Screening,
        state: EventState,
        limit: Position | None,
        log: Log | None,
        kept: Array,
    ) -> Detection:
        """Fire the events of a step in turn, up to one that ends it. `kept` entries stay."""
        start, end, rounding, _, suspect = screening
        nothing = self.no_firing(start.u)
        sides = choose(suspect, state.sides, sides_at(state.sides, end, nothing.fired, rounding))
        found = Detection(state._replace(sides=sides), log, end.fraction, nothing, jnp.int32(0))

        def examine(scan: _Scan) -> _Scan:
            return self._examine(interior, screening, limit, kept, scan)

        found = repeat(lambda scan: scan.going, examine, _Scan(suspect, start, end, found)).found
        samples = jnp.where(found.reached < 1, found.state.samples, 0)
        return found._replace(state=found.state._replace(samples=samples))

    def sides_after_reset(
        self, step: Step, screening: Screening, found: Detection, u: Array
    ) -> Sides:
        """A condition that its own reset leaves on the zero must get clear of it by the side that
        it heads for. If it cannot, its events pile up."""
        step, last, u = lax.stop_gradient((step, found.last, u))
        sample, old = self._sample(step, last.fraction, last.t, u), found.state.sides
        band = jnp.where(last.fired, self._band(sample, screening.rounding), old.band)
        on_zero = jnp.abs(sample.values) <= band
        heading = jnp.where(sample.slopes == 0, -old.sign, jnp.sign(sample.slopes))
        sign = jnp.where(on_zero, jnp.where(band > 0, heading, old.sign), jnp.sign(sample.values))
        strict = jnp.where(last.fired, self.resets & (sign != 0), old.strict > 0) & on_zero
        return Sides(sign, jnp.where(on_zero, band, 0), strict.astype(u.dtype))

    def _examine(
        self,
        interior: Interior,
        screening: Screening,
        limit: Position | None,
        kept: Array,
        scan: _Scan,
    ) -> _Scan:
        """Pass the interval, or fire at one of its ends, and then sample the next point."""
        (going, left, right, found), (_, end, rounding, due, _) = scan, screening
        state, fixed = found.state, _without_derivatives(interior)
        eps, width = jnp.finfo(left.u.dtype).eps, right.fraction - left.fraction
        narrow, finite = width <= eps**0.5, ~jnp.any(jnp.isnan(left.values + right.values))
        settled = jnp.all(self._is_settled(fixed, left, right, state.sides, rounding)) | narrow
        settled &= finite
        wanted = self._is_wanted(state, right.values, limit)
        passes, brackets = settled & ~jnp.any(wanted), settled & jnp.any(wanted)

        near = [(jnp.abs(x.values) <= rounding) & (x.slopes != 0) for x in (left, right)]
        at_right = brackets & (jnp.all(near[1] | ~wanted) | (width <= 2 * eps))
        at_left = brackets & ~at_right & jnp.any(wanted & near[0])
        fired = wanted & (at_right | (at_left & near[0]))
        point = choose(passes | at_right, right, left)
        fired |= due & (point.fraction == 1) & self._is_armed(state, limit)
        fired &= going

        piles_up = settled & jnp.any(self._returns(state.sides, right.values))
        piles_up |= state.samples >= _MOST_SAMPLES
        status = jnp.where(piles_up, Status.EVENTS_PILE_UP.code, Status.SUCCESS.code)
        status = jnp.where(narrow & ~finite, Status.NOT_FINITE.code, status)
        fired &= status == 0
        moves = going & (passes | at_left | at_right)
        sides = choose(moves, sides_at(state.sides, point, fired, rounding), state.sides)
        found = self._fire(interior, found, point, fired, kept)
        ends = (status != 0) | jnp.any(fired & (self.resets | self.stops)) | (point.fraction == 1)
        found = found._replace(
            state=found.state._replace(
                sides=sides, samples=state.samples + going.astype(jnp.int32)
            ),
            reached=jnp.where(
                going, jnp.where(status == 0, point.fraction, left.fraction), found.reached
            ),
            status=jnp.where(going, status, found.status),
        )
        going &= ~ends
        if not self._has_condition.any():
            return _Scan(going, left, right, found)

        zero = jnp.where(wanted, estimated_zeros(left, right), 1).min()
        searches = brackets & ~moves
        by_newton = searches & (state.samples % _NEWTON_STEPS != _NEWTON_STEPS - 1)
        fraction = jnp.where(by_newton, zero, left.fraction + width / 2)
        fraction = jnp.where(passes, jnp.minimum(right.fraction + 2 * width, 1), fraction)
        inside = going & (fraction < 1) & ~(at_left | at_right)

        def sample() -> Sample:
            u = fixed.state(fraction, inside)
            return self._sample(fixed.step, fraction, fixed.time(fraction), u)

        new = when(inside, sample, end)
        short = searches & ~jnp.any(has_crossed(sides, new.values) | jnp.isnan(new.values))
        return _Scan(going, choose(short, new, point), choose(short, right, new), found)

    def _fire(
        self, interior: Interior, found: Detection, point: Sample, fired: Array, kept: Array
    ) -> Detection:
        state, fires = found.state, jnp.any(fired)
        enters = needs_entry(self.problem, fired, state.counts)
        firing = Firing(
            fired, point.fraction, lax.stop_gradient(interior.time(point.fraction)), point.u
        )
        if self._has_tangents:
            wanted = enters | jnp.any(fired & self.resets)
            t, u = when(wanted, lambda: located(interior, firing, wanted), (firing.t, firing.u))
            firing = firing._replace(t=t, u=u)
        log = found.log and logged(
            found.log, state.logged, state.counts, firing, enters & (state.logged >= kept)
        )
        state = state._replace(
            counts=state.counts + fired.astype(jnp.int32),
            logged=state.logged + enters.astype(jnp.int32),
        )
        return found._replace(state=state, log=log, last=choose(fires, firing, found.last))

    def _is_wanted(self, state: EventState, values: Array, limit: Position | None) -> Array:
        """Which events have crossed to these values in a way that fires them."""
        sides = state.sides
        rises = jnp.sign(jnp.sign(values) - sides.sign) * self._fixed.times.direction.astype(
            values.dtype
        )
        counts = (sides.band == 0) & ((sides.sign != 0) | (sides.strict > 0))
        crossed = has_crossed(sides, values) & counts & (rises * self._directions >= 0)
        return crossed & self._has_condition & self._is_armed(state, limit)

    @staticmethod
    def _is_armed(state: EventState, limit: Position | None) -> Any:
        return True if limit is None else state.counts < limit.counts

    @staticmethod
    def _returns(sides: Sides, values: Array) -> Array:
        """Whether a condition falls through its zero, without having left it after its reset."""
        return (sides.band > 0) & (sides.strict > 0) & has_crossed(sides, values)

    def _is_settled(
        self, interior: Interior, left: Sample, right: Sample, sides: Sides, rounding: Array
    ) -> Array:
        def conditions(fraction: Array, u: Array, velocity: Array) -> tuple[Array, Array]:
            return self._along(interior.time(fraction), u, interior.step.dt, velocity)

        return is_settled(conditions, left, right, sides, rounding) | ~self._has_condition

    def _sample(self, step: Step, fraction: Array, t: Array, u: Array) -> Sample:
        inside = t if step.window is None else jnp.clip(t, *step.window)
        velocity = step.length * self.problem.dynamics.velocity(inside, u, step.args)
        return Sample(fraction, u, velocity, *self._along(t, u, step.dt, velocity))

    def _along(self, t: Array, u: Array, dt: Array, du: Array) -> tuple[Array, Array]:
        """The conditions, short of infinity, and their slopes where they have any."""
        values, slopes = jax.jvp(self._values, (t, u), (dt, du))
        large = jnp.finfo(u.dtype).max / 16
        return jnp.clip(values, -large, large), jnp.where(jnp.isfinite(slopes), slopes, 0)

    def _values(self, t: Array, u: Array) -> Array:
        return condition_values(self.problem, self._fixed, t, u)

    def _rounding(self, t: Array, u: Array, size: Array) -> Array:
        """How much the rounding of the time, and of a state of some size, changes each condition."""
        du = jnp.finfo(u.dtype).eps * generic_direction(u) * self._sizes(size)
        changes = [(jnp.finfo(t.dtype).eps / 2 * t, jnp.zeros_like(u)), (jnp.zeros_like(t), du)]
        by_time, by_state = (jnp.abs(self._along(t, u, *change)[1]) for change in changes)
        return by_time + by_state

    def _sizes(self, size: Array) -> Array:
        dynamics = self.problem.dynamics
        return jnp.where(np.arange(len(size)) < dynamics.algebra.dim, dynamics.means(size), size)

    @staticmethod
    def _band(sample: Sample, rounding: Array) -> Array:
        """How large a value counts as zero, where a step starts from a zero that was computed."""
        precision = jnp.finfo(rounding.dtype)
        return precision.eps**0.6 * jnp.abs(sample.slopes) + 64 * rounding + precision.tiny


def _without_derivatives(interior: Interior) -> Interior:
    inputs, step, dense = lax.stop_gradient((interior.inputs, interior.step, interior.dense))
    return replace(
        interior,
        inputs=inputs,
        step=step,
        dense=dense,
        unlift=lambda y: lax.stop_gradient(interior.unlift(y)),
    )
