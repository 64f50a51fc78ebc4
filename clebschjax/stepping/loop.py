"""The loop of one member's run, one step at a time.

The controller proposes where a step ends, and judges what the stepper makes of it. On the interior
of a step that is taken, the detector then fires events and the saver fills rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.masked import choose, when
from clebschjax.methods.step import Scale, Step, Sum
from clebschjax.methods.stepper import Attempt, Course, Stepper
from clebschjax.stepping.controller import Controller, ErrorControl, FixedSteps
from clebschjax.stepping.events.detector import Detection, Detector, Screening
from clebschjax.stepping.events.firing import Firing, Log, after_resets
from clebschjax.stepping.interior import Dense, Interior
from clebschjax.stepping.problem import Inputs, Problem, SaveTimes
from clebschjax.stepping.saver import NodeSaver, Share, TimeSaver
from clebschjax.stepping.state import Checkpoint, Memory, Position, Statistics
from clebschjax.stepping.timetable import Clock


class Derivatives(NamedTuple):
    """How the computation that a run is part of is differentiated.

    Attributes:
        order: How many times.
        forward: How many of those are tangents that pass through the run itself.
        probed: With error control, as for `ErrorNorm`.
    """

    order: int = 0
    forward: int = 0
    probed: Sequence[int] | None = None


class Outputs(NamedTuple):
    """The saved rows and the log of events. A run that is only repeated may go without either."""

    rows: list[Array] | None = None
    log: Log | None = None


class RunState(NamedTuple):
    """A run between two segments."""

    checkpoint: Checkpoint
    statistics: Statistics
    outputs: Outputs


class LoopState(NamedTuple):
    """A run within a segment.

    Attributes:
        turn: How many steps have been tried in the segment.
        checkpoint: It is up to date but for its u, which is where the stepper `entered`.
        y: The state of the stepper.
    """

    turn: Array
    checkpoint: Checkpoint
    statistics: Statistics
    outputs: Outputs
    entered: Array
    y: Sum
    history: Any


class Trace(NamedTuple):
    """What the reverse sweep needs to know of a step that was tried.

    Attributes:
        clock: Where it was to end.
        reset: In a run with resets, the state at that end and the step's last firing.
    """

    taken: Array
    clock: Clock
    record: Any
    reset: tuple[Array, Firing] | None


class Run:
    """A problem with its inputs, and the four parts that take it through them."""

    def __init__(self, problem: Problem, inputs: Inputs, derivatives: Derivatives) -> None:
        self.problem, self.inputs, self.segment = problem, inputs, problem.segment()
        self._fixed: Inputs = lax.stop_gradient(inputs)
        self.derivatives = derivatives
        tolerance = self._fixed.tolerance
        course = Course(tolerance, inputs.is_regular, problem.has_resets, derivatives.order)
        self.steppers = problem.method._steppers(problem.dynamics, course)
        self.controller: Controller = FixedSteps(inputs)
        if tolerance is not None:
            self.controller = ErrorControl(self.steppers[0], inputs, derivatives.probed)
        self.detector = Detector(problem, inputs, derivatives.forward) if problem.events else None
        saver = TimeSaver if isinstance(inputs.saves, SaveTimes) else NodeSaver
        self.saver = saver(problem, inputs)

    def start(self, u: Sum, memory: Memory) -> RunState:
        """The run at its first node."""
        clock, state = self._fixed.first_clock(), lax.stop_gradient(u.value)
        step = self.nominal_step(clock, state)
        controller = self.controller.start(step, state, memory.next_dt)
        if controller is not None:
            step = step._replace(dt=self._fixed.times.direction * controller.next_dt)
        levels, invariants = self.steppers[0].levels(state, step), self.problem.dynamics.invariants
        if levels and invariants:
            given = lax.stop_gradient(memory.levels)
            value, error = jnp.where(jnp.isnan(given), jnp.stack(levels), given)
            # Constant levels are owed nothing, and a zero that is known takes up no register.
            levels = Sum(value, levels.error if invariants.are_constant else error)
        events, log = (
            self.detector.start(step, state, memory.sides) if self.detector else (None, None)
        )
        saved, rows = self.saver.start(clock, u.value)
        checkpoint = Checkpoint(clock, u, levels, controller, saved, events)
        return RunState(checkpoint, self.no_statistics(), Outputs(rows, log))

    def step(
        self,
        stepper: Stepper,
        loop: LoopState,
        scale: Scale,
        limit: Position | None,
        kept: Checkpoint,
    ) -> tuple[LoopState, Trace]:
        """Try one step. If it is taken, fire its events, save its rows, and go to its end.

        Args:
            limit: Where a run that is being repeated ends.
            kept: What an earlier stepper has saved up to here stays, so that no row depends on a
                later step.
        """
        at, active = loop.checkpoint, self.is_going(loop, limit)
        inputs = self.inputs._replace(lag=at.events and at.events.lag)
        end = self.controller.propose(at.clock, at.controller, limit and limit.clock)
        step = self.problem.step(inputs, at.clock, end, scale)
        attempt = stepper.attempt(loop.history, loop.turn, loop.y, at.levels, step, active)
        statistics = loop.statistics.with_work(*attempt.work)
        taken, controller, statistics = self.controller.judge(at, attempt, end, statistics, active)

        def unlift(y: Sum) -> Array:
            return stepper.space.leave(at.u, loop.entered, y, scale).value

        ends = Dense(attempt.start, attempt.end, None)
        interior = Interior(self.problem, stepper, inputs, at.clock, end, step, ends, unlift)
        interior, screening = self._opened(interior, attempt, at, taken, limit)
        found, log, statistics = self._detect(interior, screening, loop, statistics, kept)
        room = jnp.int32(inputs.rows) if limit is None else limit.saved
        share = Share(taken, found and found.reached, kept.saved, room)
        saved, rows, status = self.saver.save(interior, share, at.saved, loop.outputs.rows)

        reached = end, attempt.end, attempt.levels, found and found.state
        clock, y, levels, events = choose(taken, reached, (at.clock, loop.y, at.levels, at.events))
        after = loop._replace(
            turn=loop.turn + 1,
            checkpoint=Checkpoint(clock, at.u, levels, controller, saved, events),
            statistics=statistics.failing(status),
            outputs=Outputs(rows, log),
            y=y,
            history=stepper.learn(loop.history, loop.turn, attempt, taken),
        )
        trace = Trace(taken, end, attempt.record, None)
        if found and screening and self.problem.has_resets:
            after = self._reset(interior, screening, found, after, taken)
            trace = trace._replace(reset=(attempt.end.value, found.last))
        statistics = self.controller.arrived(after.checkpoint.clock, after.statistics, taken)
        return after._replace(statistics=statistics), trace

    def _opened(
        self,
        interior: Interior,
        attempt: Attempt,
        at: Checkpoint,
        taken: Array,
        limit: Position | None,
    ) -> tuple[Interior, Screening | None]:
        """A step with its dense output, where the saver or a first look for events needs that."""
        needed, screening = taken & self.saver.looks_inside(at.saved, interior.after), None
        if self.detector and at.events:
            screening = self.detector.screen(interior, at.events, taken, limit)
            needed |= screening.suspect
        elif not self.saver.uses_interior:
            return interior, None
        output = interior.stepper.dense_output(attempt.stages, attempt.start, attempt.step, needed)
        return replace(interior, dense=interior.dense._replace(output=output)), screening

    def _detect(
        self,
        interior: Interior,
        screening: Screening | None,
        loop: LoopState,
        statistics: Statistics,
        kept: Checkpoint,
    ) -> tuple[Detection | None, Log | None, Statistics]:
        """The events of a step. One that stops the run leaves a repeat to end at its limit."""
        if not (self.detector and screening and loop.checkpoint.events and kept.events):
            return None, None, statistics
        state, log = loop.checkpoint.events, loop.outputs.log
        found = self.detector.scan(interior, screening, state, log, kept.events.logged)
        stops = jnp.any(found.last.fired & self.detector.stops) & (screening.counts is None)
        statistics = statistics._replace(stopped=statistics.stopped | stops)
        return found, found.log, statistics.failing(found.status)

    def _reset(
        self,
        interior: Interior,
        screening: Screening,
        found: Detection,
        loop: LoopState,
        taken: Array,
    ) -> LoopState:
        """If a step ended in a reset, go back to that one's time and on from its new state."""
        detector, at, last = self.detector, loop.checkpoint, found.last
        assert detector and at.events and at.events.lag is not None
        events = at.events._replace(lag=jnp.where(taken, 0, at.events.lag))
        stepper, step, before = interior.stepper, interior.step, interior.before

        def restart() -> tuple[Checkpoint, Array, Sum, Array]:
            dt = lax.stop_gradient(step.dt)
            within = before.later_by(last.fraction * jnp.abs(dt))
            clock = choose(last.fraction < 1, within, interior.after)
            u, lag = self.restart(self.inputs, clock, last)
            y, status = stepper.start_from(u, step.scale)
            onward = self.nominal_step(clock, u.value)._replace(dt=dt)
            sides = detector.conditions.sides_after_reset(
                onward, u.value, events.sides, last.fired, screening.rounding
            )
            new = at._replace(clock=clock, u=u, levels=stepper.levels(u.value, onward))
            return new._replace(events=events._replace(sides=sides, lag=lag)), y.value, y, status

        unchanged = at._replace(events=events), loop.entered, loop.y, jnp.int32(0)
        at, entered, y, status = when(jnp.any(last.fired & self.problem.resets), restart, unchanged)
        statistics = loop.statistics.failing(status)
        return loop._replace(checkpoint=at, statistics=statistics, entered=entered, y=y)

    def restart(self, inputs: Inputs, clock: Clock, firing: Firing) -> tuple[Sum, Array]:
        """The state after the resets of a firing at a clock, and the lag of the next step."""
        u = after_resets(self.problem, inputs, firing.fired, firing.t, firing.u)
        lag = firing.t - inputs.times.time(clock)
        return Sum.exactly(u), lag - lax.stop_gradient(lag)

    def is_going(self, state: RunState | LoopState, limit: Position | None) -> Array:
        """Whether a run has further to go: to its end, or if it is being repeated, to a limit."""
        clock, running = state.checkpoint.clock, state.statistics.is_running
        ahead = clock.is_before(limit.clock) if limit else clock.n < self.inputs.times.last
        return running & ahead

    def nominal_step(self, clock: Clock, u: Array) -> Step:
        """A step of `times.dt` with no derivative. Under error control that is the whole run."""
        step = self.problem.step(self._fixed, clock, clock, Scale(lax.stop_gradient(u[0])))
        return step._replace(dt=self._fixed.times.dt)

    def no_trace(self, stepper: Stepper, loop: LoopState) -> Trace:
        """One that stands for the start of a segment."""
        at, reset = loop.checkpoint, None
        if self.detector and self.problem.has_resets:
            reset = loop.y.value, self.detector.no_firing(at.u.value)
        record = stepper.blank_record(loop.history, at.levels)
        return Trace(jnp.zeros((), bool), at.clock, record, reset)

    def no_statistics(self) -> Statistics:
        zero, count, dt = jnp.int32(0), jnp.zeros((), int), self._fixed.times.dt
        shortest = None if self.inputs.tolerance is None else jnp.full_like(dt, jnp.inf)
        return Statistics(zero, jnp.zeros((), bool), zero, zero, count, count, shortest)
