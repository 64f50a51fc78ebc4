"""The loop of one member's run, segment by segment and step by step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from clebschjax._control import choose, rarely, repeat, when
from clebschjax.methods.projection.scheme import ProjectedScheme
from clebschjax.methods.scheme import Scale, Step, Sum
from clebschjax.stepping.controller import Controller, ErrorControl, FixedSteps
from clebschjax.stepping.events.detector import Detection, Detector, Screening
from clebschjax.stepping.events.firing import Firing, Log, after_resets
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.saver import saver_for
from clebschjax.stepping.state import Checkpoint, Memory, Position, Statistics
from clebschjax.stepping.status import Status
from clebschjax.stepping.steppers.base import Stepper
from clebschjax.stepping.steppers.explicit import ExplicitStepper
from clebschjax.stepping.steppers.implicit import ImplicitStepper
from clebschjax.stepping.steppers.interior import Dense, Interior
from clebschjax.stepping.timetable import Clock

T = TypeVar("T")


class Derivatives(NamedTuple):
    """How the computation that a run is part of is differentiated.

    Attributes:
        order: How many times.
        forward: Whether tangents pass through the run itself.
        probed: With error control, as for `ErrorNorm`.
    """

    order: int = 0
    forward: bool = False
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
        self.has_tangents = derivatives.forward
        self.steppers = _steppers(problem, inputs, derivatives.order)
        self.controller: Controller = FixedSteps(inputs)
        if inputs.tolerance is not None:
            self.controller = ErrorControl(problem, inputs, derivatives.probed)
        self.detector = Detector(problem, inputs, derivatives.forward) if problem.events else None
        self.saver = saver_for(problem, inputs)

    def start(self, u: Sum, memory: Memory) -> RunState:
        """The run at its first node."""
        clock, state = self._fixed.first_clock(), lax.stop_gradient(u.value)
        step = self._nominal_step(clock, clock, state)
        controller = self.controller.start(step, state, memory.next_dt)
        if controller is not None:
            step = step._replace(dt=self._fixed.times.direction * controller.next_dt)
        if levels := self.steppers[0].levels(state, step):
            given = lax.stop_gradient(memory.levels)
            levels = Sum(*jnp.where(jnp.isnan(given), jnp.stack(levels), given))
        events, log = (
            self.detector.start(step, state, memory.sides) if self.detector else (None, None)
        )
        saved, rows = self.saver.start(clock, u.value)
        checkpoint = Checkpoint(clock, u, levels, controller, saved, events)
        return RunState(checkpoint, self.no_statistics(), Outputs(rows, log))

    def until(
        self,
        start: RunState,
        limit: Position | None,
        note: Callable[[T, Array, RunState, RunState], T],
        notes: T,
    ) -> tuple[RunState, Array, T]:
        """Run on, and `note` each segment by its number, its start and its end.

        Returns:
            The end, the number of segments, and the notes.
        """

        def segment(state: tuple[RunState, Array, T]) -> tuple[RunState, Array, T]:
            entry, count, notes = state
            active = self.is_going(entry, limit)
            end = self._segment(entry, active, limit)
            notes = note(notes, jnp.where(active, count, -1), entry, end)
            return end, count + active.astype(jnp.int32), notes

        return repeat(lambda x: self.is_going(x[0], limit), segment, (start, jnp.int32(0), notes))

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
        at, active, (rows, log) = loop.checkpoint, self.is_going(loop, limit), loop.outputs
        inputs = self.inputs._replace(lag=at.events and at.events.lag)
        end = self.controller.propose(at.clock, at.controller, limit and limit.clock)
        step = self.problem.step(inputs, at.clock, end, scale)

        attempt = stepper.attempt(loop.history, loop.turn, loop.y, at.levels, step, active)
        taken, controller, statistics = self.controller.judge(
            stepper, attempt, end, at.controller, _with_work(loop.statistics, *attempt.work), active
        )

        def unlift(y: Sum) -> Array:
            return stepper.leave(at.u, loop.entered, y, scale).value

        ends = Dense(attempt.start, attempt.end, None)
        interior = Interior(stepper, inputs, at.clock, end, step, ends, unlift)
        needed, found = taken & self.saver.looks_inside(at.saved, end), None
        if self.detector and at.events:
            screening = self.detector.screen(interior, at.events, taken, limit)
            needed |= screening.suspect
        if self.detector or self.saver.uses_interior:
            output = stepper.dense_output(attempt.stages, loop.y, step, needed)
            interior = replace(interior, dense=ends._replace(output=output))

        if self.detector and at.events and kept.events:
            found = self.detector.scan(
                interior, screening, at.events, limit, log, kept.events.logged
            )
            log, statistics = found.log, statistics.failing(found.status)
            if limit is None:
                stops = jnp.any(found.last.fired & self.detector.stops)
                statistics = statistics._replace(stopped=statistics.stopped | stops)
        room = kept.saved, jnp.int32(inputs.rows) if limit is None else limit.saved
        saved, rows, status = self.saver.save(
            interior, found and found.reached, taken, at.saved, room, rows
        )

        reached = end, attempt.end, attempt.levels, found and found.state
        clock, y, levels, events = choose(taken, reached, (at.clock, loop.y, at.levels, at.events))
        after = LoopState(
            loop.turn + 1,
            Checkpoint(clock, at.u, levels, controller, saved, events),
            statistics.failing(status),
            Outputs(rows, log),
            loop.entered,
            y,
            stepper.learn(loop.history, loop.turn, attempt, taken),
        )
        if not (found and self.problem.has_resets):
            return self._counted(after, taken), Trace(taken, end, attempt.record, None)
        after = self._counted(self._reset(interior, screening, found, after, taken), taken)
        return after, Trace(taken, end, attempt.record, (attempt.end.value, found.last))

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
        assert detector is not None and at.events is not None
        events = at.events._replace(lag=jnp.where(taken, 0, at.events.lag))
        stepper, step, before = interior.stepper, interior.step, interior.before

        def restart() -> tuple[Checkpoint, Array, Sum, Array]:
            offset = before.offset + lax.stop_gradient(last.fraction * jnp.abs(step.dt))
            clock = choose(last.fraction < 1, before._replace(offset=offset), interior.after)
            u, lag = self.restart(self.inputs, clock, last)
            y, status = self._enter(stepper, u, step.scale)
            onward = self._nominal_step(clock, clock, u.value)._replace(
                dt=lax.stop_gradient(step.dt)
            )
            sides = detector.sides_after_reset(onward, screening, found, u.value)
            new = at._replace(clock=clock, u=u, levels=stepper.levels(u.value, onward))
            return new._replace(events=events._replace(sides=sides, lag=lag)), y.value, y, status

        resets = jnp.any(last.fired & detector.resets) & (found.status == 0)
        unchanged = at._replace(events=events), loop.entered, loop.y, jnp.int32(0)
        at, entered, y, status = when(resets, restart, unchanged)
        statistics = loop.statistics.failing(status)
        return loop._replace(checkpoint=at, statistics=statistics, entered=entered, y=y)

    def restart(self, inputs: Inputs, clock: Clock, firing: Firing) -> tuple[Sum, Array]:
        """The state after the resets of a firing at a clock, and the lag of the next step."""
        u = after_resets(self.problem, inputs, firing.fired, firing.t, firing.u)
        lag = firing.t - inputs.times.time(clock)
        return Sum(u, jnp.zeros_like(u)), lag - lax.stop_gradient(lag)

    def _counted(self, loop: LoopState, taken: Array) -> LoopState:
        """On a grid, the steps that count are those from node to node."""
        if self.inputs.tolerance is not None:
            return loop
        steps = loop.checkpoint.clock.n - self.inputs.times.first
        steps = jnp.where(taken & (loop.statistics.status == 0), steps, loop.statistics.steps)
        return loop._replace(statistics=loop.statistics._replace(steps=steps))

    def _segment(self, entry: RunState, active: Array, limit: Position | None) -> RunState:
        """Go through a segment by the first stepper that gets to its end."""
        scale = self.scale(entry.checkpoint)

        def attempt(stepper: Stepper, active: Array, so_far: RunState) -> RunState:
            loop = repeat(
                lambda loop: self.is_going(loop, limit) & (loop.turn < self.segment),
                lambda loop: self.step(stepper, loop, scale, limit, so_far.checkpoint)[0],
                self.enter(stepper, entry._replace(outputs=so_far.outputs), scale, active),
            )
            at, was = loop.checkpoint, so_far.statistics
            at = at._replace(u=stepper.leave(at.u, loop.entered, loop.y, scale))
            statistics = _with_work(loop.statistics, was.sweeps, was.newton_iterations)
            statistics = statistics._replace(steps=jnp.maximum(statistics.steps, was.steps))
            return RunState(*choose(active, (at, statistics), so_far[:2]), loop.outputs)

        first, *others = self.steppers
        result = attempt(first, active, entry)
        for stepper in others:
            failed = active & (result.statistics.status != 0)
            result = rarely(failed, partial(attempt, stepper, failed), result)
        return result

    def enter(self, stepper: Stepper, entry: RunState, scale: Scale, active: Array) -> LoopState:
        """Start a segment, in which iterations are counted afresh."""
        at, none = entry.checkpoint, jnp.zeros_like(entry.statistics.sweeps)
        y, status = self._enter(stepper, at.u, scale)
        statistics = entry.statistics._replace(
            status=status, stopped=~active, sweeps=none, newton_iterations=none
        )
        history = stepper.first_history(backward=False)
        return LoopState(jnp.int32(0), at, statistics, entry.outputs, y.value, y, history)

    @staticmethod
    def _enter(stepper: Stepper, u: Sum, scale: Scale) -> tuple[Sum, Array]:
        y, accepted = stepper.enter(u, scale)
        status = jnp.where(accepted, Status.SUCCESS.code, Status.NO_LIFT.code)
        return y, jnp.where(jnp.all(jnp.isfinite(u.value)), status, Status.NOT_FINITE.code)

    def is_going(self, state: RunState | LoopState, limit: Position | None) -> Array:
        """Whether a run has further to go: to its end, or if it is being repeated, to a limit."""
        clock, running = state.checkpoint.clock, state.statistics.is_running
        return running & (
            clock.is_before(limit.clock) if limit else clock.n < self.inputs.times.last
        )

    def scale(self, at: Checkpoint) -> Scale:
        """The scale for the segment that starts at a checkpoint."""
        at = lax.stop_gradient(at)
        after = self.controller.propose(at.clock, at.controller, None)
        step = self._nominal_step(at.clock, after, at.u.value)
        if at.controller is not None:
            step = step._replace(dt=self._fixed.times.length(at.clock, after))
        return self.steppers[-1].scale(at.u.value, step)

    def _nominal_step(self, before: Clock, after: Clock, u: Array) -> Step:
        """A step of `times.dt`, which is the whole run under error control."""
        step = self.problem.step(self._fixed, before, after, Scale(lax.stop_gradient(u[0])))
        return step._replace(dt=self._fixed.times.dt)

    def no_trace(self, loop: LoopState) -> Trace:
        """One that stands for the start of a segment."""
        at, reset = loop.checkpoint, None
        if self.detector and self.problem.has_resets:
            reset = loop.y.value, self.detector.no_firing(at.u.value)
        record = at.levels if loop.history is None else loop.history.last
        return Trace(jnp.zeros((), bool), at.clock, record, reset)

    def no_statistics(self) -> Statistics:
        zero, count, dt = jnp.int32(0), jnp.zeros((), int), self._fixed.times.dt
        shortest = None if self.inputs.tolerance is None else jnp.full_like(dt, jnp.inf)
        return Statistics(zero, jnp.zeros((), bool), zero, zero, count, count, shortest)


def _with_work(statistics: Statistics, sweeps: Any, iterations: Any) -> Statistics:
    dtype = statistics.sweeps.dtype
    return statistics._replace(
        sweeps=statistics.sweeps + jnp.asarray(sweeps, dtype),
        newton_iterations=statistics.newton_iterations + jnp.asarray(iterations, dtype),
    )


def _steppers(problem: Problem, inputs: Inputs, order: int) -> list[Stepper]:
    """One for each scheme that is worth having, in a run with derivatives of some order."""
    schemes = problem.schemes()
    if isinstance(schemes[0], ProjectedScheme):
        return [ExplicitStepper(problem, schemes[0], inputs)]
    if inputs.tolerance is not None:
        # A lift that is carried along would grow too fast over long steps.
        schemes = (schemes[-1].for_control(),)
    elif order > 1:
        schemes = schemes[-1:]
    return [ImplicitStepper(problem, scheme, inputs, scheme is schemes[-1]) for scheme in schemes]
