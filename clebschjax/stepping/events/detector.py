"""The event detector: a scan of each step from left to right for the zeros of the conditions.

Each turn of a scan judges one interval, at first the whole step, and then chooses the next:

    finding      the interval                          the next interval
    UNSETTLED    may hide zeros                        its left half
    CLEAR        has no zero that fires an event       the one after it, twice as wide
    BRACKET      has such a zero, inside it            its part on that side of a guess at the zero
    ZERO         has such a zero, at one of its ends   from there to the end of the step
"""

from enum import IntEnum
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

# This is room for thousands of zeros in one step. A scan that needs more is taken to be endless.
_MOST_SAMPLES = 100_000
# At a kink the cubic's guesses may creep up on a zero, so every so many points one is a bisection.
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

    def armed(self, state: EventState) -> Array | bool:
        """Which events may still fire."""
        return True if self.counts is None else state.counts < self.counts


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


class _Finding(IntEnum):
    UNSETTLED = 0
    CLEAR = 1
    BRACKET = 2
    ZERO = 3


class _Verdict(NamedTuple):
    """What was found of an interval. One that fails the run is `UNSETTLED`.

    Attributes:
        wanted: The events whose zeros lie in it. They are `fired` once those are found.
        point: The end of it that the scan goes on from.
    """

    finding: Array
    wanted: Array
    fired: Array
    point: Sample
    status: Array

    def finds(self, finding: _Finding) -> Array:
        return self.finding == finding.value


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
        due = self._due(interior.before, interior.after, limit)
        # A condition that has crossed, or has left its zero, changes its side in the scan.
        settled = is_settled(conditions, interior, start, end, state.sides.sign, rounding)
        leaves = (state.sides.band > 0) & (jnp.abs(end.values) > state.sides.band)
        quiet = settled & ~has_crossed(state.sides, end.values) & ~leaves
        found = Screening(start, end, rounding, due, counts, settled, suspect=taken)
        suspect = jnp.any((~quiet & self._has_condition) | (due & found.armed(state)))
        return found._replace(suspect=taken & suspect)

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
            ends = jnp.any(verdict.fired & (self.problem.resets | self.stops))
            ends |= verdict.status != 0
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
        left, right, state = scan.left, scan.right, scan.found.state
        settled, status = self._settled(scan)
        armed = screening.armed(state)
        wanted = settled & armed & self._fires(state.sides, right.values)

        # A zero is found once an end of the interval is on it to rounding, or both ends meet.
        on_left, on_right = (
            (jnp.abs(x.values) <= screening.rounding) & (x.slopes != 0) for x in (left, right)
        )
        is_a_point = right.fraction - left.fraction <= 2 * jnp.finfo(left.u.dtype).eps
        reaches_right = settled & (jnp.all(on_right | ~wanted) | is_a_point)
        fired = wanted & (reaches_right | on_left)
        fired |= screening.due & armed & reaches_right & (right.fraction == 1)

        finding = jnp.where(settled, _Finding.CLEAR.value, _Finding.UNSETTLED.value)
        finding = jnp.where(wanted.any(), _Finding.BRACKET.value, finding)
        finding = jnp.where(fired.any(), _Finding.ZERO.value, finding)
        return _Verdict(finding, wanted, fired, choose(reaches_right, right, left), status)

    def _settled(self, scan: _Scan) -> tuple[Array, Array]:
        """Whether an interval has no zeros but those that its ends show, and the run's status."""
        left, right, state = scan.left, scan.right, scan.found.state
        # Over less than this share of a step, a smooth condition is linear to rounding.
        is_narrow = right.fraction - left.fraction <= jnp.finfo(left.u.dtype).eps ** 0.5
        undefined = jnp.isnan(left.values + right.values).any()
        settled = (jnp.all(scan.settled | ~self._has_condition) | is_narrow) & ~undefined

        piles_up = settled & falls_through(state.sides, right.values).any()
        piles_up |= state.samples >= _MOST_SAMPLES
        status = jnp.where(piles_up, Status.EVENTS_PILE_UP.code, Status.SUCCESS.code)
        status = jnp.where(undefined & is_narrow, Status.NOT_FINITE.code, status)
        status = jnp.where(scan.going, status, scan.found.status)
        return settled & scan.going & (status == 0), status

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
        moves = verdict.finds(_Finding.ZERO) | verdict.finds(_Finding.CLEAR)
        sides = sides_at(state.sides, point, fired, screening.rounding)
        state = state._replace(
            sides=choose(moves, sides, state.sides),
            counts=state.counts + fired.astype(jnp.int32),
            logged=state.logged + enters.astype(jnp.int32),
            samples=state.samples + scan.going.astype(jnp.int32),
        )
        reached = jnp.where(scan.going, point.fraction, reached)
        return Detection(state, log, reached, choose(fired.any(), firing, last), status)

    def _onward(
        self, interior: Interior, screening: Screening, scan: _Scan, verdict: _Verdict
    ) -> _Scan:
        """The scan with its next interval, for which it samples one new point."""
        (going, left, right, _, found), sides = scan, scan.found.state.sides
        fraction = _next_point(scan, verdict)
        inside = going & (fraction < 1) & ~verdict.finds(_Finding.ZERO)

        def sample() -> Sample:
            u = interior.state(fraction, inside)
            return self.conditions.sample(interior.step, fraction, interior.time(fraction), u)

        new = when(inside, sample, screening.end)
        crossed = jnp.any(has_crossed(sides, new.values) | jnp.isnan(new.values))
        falls_short = verdict.finds(_Finding.BRACKET) & ~crossed
        left, right = choose(falls_short, (new, right), (verdict.point, new))
        interval = interior, left, right, sides.sign, screening.rounding
        settled = when(going, partial(is_settled, self.conditions, *interval), scan.settled)
        return _Scan(going, left, right, settled, found)


def _next_point(scan: _Scan, verdict: _Verdict) -> Array:
    """The fraction to sample: beyond a clear interval, at a bracket's first zero, or halfway."""
    left, right = scan.left, scan.right
    width = right.fraction - left.fraction
    zero = jnp.where(verdict.wanted, estimated_zeros(left, right), 1).min()
    trusts_cubic = scan.found.state.samples % _BISECT_EVERY != _BISECT_EVERY - 1
    by_cubic = verdict.finds(_Finding.BRACKET) & trusts_cubic
    within = jnp.where(by_cubic, zero, left.fraction + width / 2)
    return jnp.where(verdict.finds(_Finding.CLEAR), right.fraction + 2 * width, within)
