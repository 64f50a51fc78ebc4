"""The event detector: a scan of each step from left to right for the zeros of the conditions."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.arrays import larger
from clebschjax.core.masked import choose, repeat, when
from clebschjax.core.status import Status
from clebschjax.methods.step import Step
from clebschjax.stepping.events.conditions import (
    Conditions,
    Sample,
    falls_through,
    has_crossed,
    sides_at,
)
from clebschjax.stepping.events.firing import Firing, Log, blank_log, located, logged, needs_entry
from clebschjax.stepping.events.intervals import estimated_zeros, is_settled
from clebschjax.stepping.interior import Interior
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.state import EventState, Position, Sides
from clebschjax.stepping.timetable import Clock

# So many points may be examined before a step reaches its end.
_MOST_SAMPLES = 100_000
# Every so many points, the search for a zero halves its interval whatever the cubic says.
_BISECT_EVERY = 8


class Screening(NamedTuple):
    """A first look at a step.

    Attributes:
        rounding: That of each condition.
        due: The events that fire at the step's end, whatever their conditions say.
        counts: In a repeat, how often each may fire.
        settled: For each condition, whether the step has at most the zero that its ends show.
        suspect: Whether the step has to be scanned.
    """

    start: Sample
    end: Sample
    rounding: Array
    due: Array
    counts: Array | None
    settled: Array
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
    """The step is done with up to `left`, and the interval from there to `right` is next.

    Attributes:
        settled: For each condition, whether that interval has at most the zero that its ends show.
    """

    going: Array
    left: Sample
    right: Sample
    settled: Array
    found: Detection


class _Verdict(NamedTuple):
    """What becomes of an interval.

    Attributes:
        wanted: The events whose zeros lie in it, if it is settled. They are `fired` once found.
        point: The end of it that the scan goes on from.
    """

    settled: Array
    wanted: Array
    fired: Array
    point: Sample
    status: Array


class Detector:
    """That of a run through which tangents pass, up to some `order`.

    A run that is repeated has a `limit`, and fires each event exactly as often as it did at first.
    """

    def __init__(self, problem: Problem, inputs: Inputs, order: int) -> None:
        self.problem, self._order, rules = problem, order, problem.events
        self._inputs: Inputs = lax.stop_gradient(inputs)
        self.conditions = Conditions(problem, inputs)
        self._has_condition = np.array([rule.condition is not None for rule in rules])
        self._directions = np.array([rule.direction for rule in rules], problem.dtype)
        self.stops = np.array([rule.stops for rule in rules])

    def start(self, step: Step, u: Array, sides: Array) -> tuple[EventState, Log]:
        """The state before a first step, with the given sides unless they are NaN."""
        own, sides = jnp.stack(self.conditions.first_sides(step, u)), lax.stop_gradient(sides)
        counts, zero = jnp.zeros(len(self.stops), jnp.int32), jnp.int32(0)
        first = Sides(*jnp.where(jnp.isnan(sides), own, sides))
        state = EventState(first, counts, zero, zero, self._inputs.lag)
        return state, blank_log(self.problem, self.no_firing(u))

    def no_firing(self, u: Array) -> Firing:
        time = jnp.zeros_like(self._inputs.times.t0)
        return Firing(jnp.zeros(len(self.stops), bool), time, time, jnp.zeros_like(u))

    def screen(
        self, interior: Interior, state: EventState, taken: Array, limit: Position | None
    ) -> Screening:
        """Most steps need no more than this, which takes nothing from within them."""
        interior, conditions = interior.without_derivatives(), self.conditions
        step, dense, zero = interior.step, interior.dense, jnp.zeros_like(interior.step.t)
        start, end = (
            conditions.sample(step, fraction, interior.time(fraction), interior.unlift(y))
            for fraction, y in [(zero, dense.start), (zero + 1, dense.end)]
        )
        size = larger(jnp.abs(start.u), jnp.abs(end.u))
        rounding = conditions.rounding(step.t + step.dt, end.u, size)
        counts = None if limit is None else limit.counts
        armed = True if counts is None else state.counts < counts
        due = self._due(interior.before, interior.after, limit)
        # A condition that has crossed, or has left its zero, changes its side in the scan.
        settled = is_settled(conditions, interior, start, end, state.sides.sign, rounding)
        leaves = (state.sides.band > 0) & (jnp.abs(end.values) > state.sides.band)
        quiet = settled & ~has_crossed(state.sides, end.values) & ~leaves
        suspect = jnp.any((~quiet & self._has_condition) | (due & armed))
        return Screening(start, end, rounding, due, counts, settled, taken & suspect)

    def _due(self, before: Clock, after: Clock, limit: Position | None) -> Array:
        due = jnp.zeros(len(self.stops), bool)
        if (timers := self._inputs.times.timers) is not None:
            owner = timers[after.jumps]
            due = (after.jumps != before.jumps) & (owner == np.arange(len(due), dtype=np.int32))
        # A repeat rounds differently, and must not leave a firing to the next segment.
        return due if limit is None else due | (self._has_condition & ~after.is_before(limit.clock))

    def scan(
        self,
        interior: Interior,
        screening: Screening,
        state: EventState,
        log: Log | None,
        kept: Array,
    ) -> Detection:
        """Fire the events of a step in turn, up to one that ends it. `kept` entries stay."""
        start, end, fixed = screening.start, screening.end, interior.without_derivatives()

        def examine(scan: _Scan) -> _Scan:
            verdict = self._judge(screening, scan)
            found = self._fire(interior, screening, scan, verdict, kept)
            ends = jnp.any(verdict.fired & (self.problem.resets | self.stops)) | (
                verdict.status != 0
            )
            scan = scan._replace(going=scan.going & ~ends & (found.reached < 1), found=found)
            if not self._has_condition.any():
                return scan
            return self._onward(fixed, screening, scan, verdict)

        found = Detection(state, log, end.fraction, self.no_firing(start.u), jnp.int32(0))
        scan = _Scan(screening.suspect, start, end, screening.settled, found)
        found = repeat(lambda scan: scan.going, examine, scan).found
        samples = jnp.where(found.reached < 1, found.state.samples, 0)
        return found._replace(state=found.state._replace(samples=samples))

    def _judge(self, screening: Screening, scan: _Scan) -> _Verdict:
        (going, left, right, settled, found), rounding = scan, screening.rounding
        state, sides, eps = found.state, found.state.sides, jnp.finfo(left.u.dtype).eps
        width, undefined = right.fraction - left.fraction, jnp.isnan(left.values + right.values)
        settled = (jnp.all(settled | ~self._has_condition) | (width <= eps**0.5)) & ~undefined.any()
        piles_up = settled & falls_through(sides, right.values).any()
        piles_up |= state.samples >= _MOST_SAMPLES
        status = jnp.where(piles_up, Status.EVENTS_PILE_UP.code, Status.SUCCESS.code)
        status = jnp.where(undefined.any() & (width <= eps**0.5), Status.NOT_FINITE.code, status)
        settled &= going & (status == 0)

        armed = True if screening.counts is None else state.counts < screening.counts
        wanted = settled & armed & self._fires(sides, right.values)
        near = [(jnp.abs(x.values) <= rounding) & (x.slopes != 0) for x in (left, right)]
        at_right = settled & (jnp.all(near[1] | ~wanted) | (width <= 2 * eps))
        point = choose(at_right, right, left)
        fired = (wanted & (at_right | near[0])) | (
            screening.due & armed & at_right & (right.fraction == 1)
        )
        return _Verdict(settled, wanted, fired, point, jnp.where(going, status, found.status))

    def _fires(self, sides: Sides, values: Array) -> Array:
        """Which conditions have crossed to these values in a way that fires their events."""
        forward = self._inputs.times.direction.astype(values.dtype)
        agrees = (jnp.sign(values) - sides.sign) * forward * self._directions >= 0
        counts = (sides.band == 0) & ((sides.sign != 0) | (sides.strict > 0))
        return has_crossed(sides, values) & counts & agrees & self._has_condition

    def _fire(
        self, interior: Interior, screening: Screening, scan: _Scan, verdict: _Verdict, kept: Array
    ) -> Detection:
        """Go to the point of a verdict, and count and log the events that fire there."""
        (state, log, reached, last, _), (*_, fired, point, status) = scan.found, verdict
        enters = needs_entry(self.problem, fired, state.counts)
        t = lax.stop_gradient(interior.time(point.fraction))
        firing = Firing(fired, point.fraction, t, point.u)
        if self._order:
            wanted = enters | jnp.any(fired & self.problem.resets)
            t, u = when(wanted, partial(located, interior, firing, wanted, self._order), firing[2:])
            firing = firing._replace(t=t, u=u)
        log = log and logged(
            log, state.logged, state.counts, firing, enters & (state.logged >= kept)
        )
        moves = fired.any() | (verdict.settled & ~verdict.wanted.any())
        state = state._replace(
            sides=choose(
                moves, sides_at(state.sides, point, fired, screening.rounding), state.sides
            ),
            counts=state.counts + fired.astype(jnp.int32),
            logged=state.logged + enters.astype(jnp.int32),
            samples=state.samples + scan.going.astype(jnp.int32),
        )
        reached = jnp.where(scan.going, point.fraction, reached)
        return Detection(state, log, reached, choose(fired.any(), firing, last), status)

    def _onward(
        self, interior: Interior, screening: Screening, scan: _Scan, verdict: _Verdict
    ) -> _Scan:
        """The next interval: nearer a zero, half of this one, a wider one, or the step's rest."""
        (going, left, right, _, found), fires = scan, verdict.fired.any()
        width, searches = right.fraction - left.fraction, verdict.wanted.any() & ~fires
        zero = jnp.where(verdict.wanted, estimated_zeros(left, right), 1).min()
        by_cubic = searches & (found.state.samples % _BISECT_EVERY != _BISECT_EVERY - 1)
        fraction = jnp.where(by_cubic, zero, left.fraction + width / 2)
        fraction = jnp.where(verdict.settled & ~searches, right.fraction + 2 * width, fraction)
        inside = going & (fraction < 1) & ~fires

        def sample() -> Sample:
            u = interior.state(fraction, inside)
            return self.conditions.sample(interior.step, fraction, interior.time(fraction), u)

        new = when(inside, sample, screening.end)
        changed = has_crossed(found.state.sides, new.values) | jnp.isnan(new.values)
        short = searches & ~changed.any()
        left, right = choose(short, (new, right), (verdict.point, new))
        interval = interior, left, right, found.state.sides.sign, screening.rounding
        settled = when(going, partial(is_settled, self.conditions, *interval), scan.settled)
        return _Scan(going, left, right, settled, found)
