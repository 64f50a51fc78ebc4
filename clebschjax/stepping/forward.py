"""A whole run of one member, segment by segment."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax._control import choose, rarely, repeat, when
from clebschjax.methods.scheme import Scale, Sum
from clebschjax.methods.stages.predictor import History
from clebschjax.stepping.control import Pace, first_pace, next_pace
from clebschjax.stepping.problem import Course, Problem
from clebschjax.stepping.state import Bracket, Mark, Tally, blank_rows, read_row, write_row
from clebschjax.stepping.status import Status
from clebschjax.stepping.stepper import Attempt, Stepper, steppers_for
from clebschjax.stepping.timetable import Clock

T = TypeVar("T")

# Error control gives up at a step of so many roundings of the time.
_SHORTEST_STEP = 4


class Progress(NamedTuple):
    """A run between two segments, with the rows that it has saved, if it keeps any."""

    mark: Mark
    tally: Tally
    rows: Any


class Walk(NamedTuple):
    """A run within a segment. The state in its mark is still that of the segment's start.

    Attributes:
        turn: How many steps have been tried in the segment.
        y: The state of the scheme.
    """

    turn: Array
    mark: Mark
    tally: Tally
    y: Sum
    history: History


class Turn(NamedTuple):
    """What became of one try: its unknowns, and whether the step was taken and is to be saved."""

    unknowns: Array
    taken: Array
    due: Array


class Run:
    """A problem on a course, in a computation that is differentiated so many times."""

    def __init__(self, problem: Problem, course: Course, derivatives: int) -> None:
        self.problem, self.course, self.segment = problem, course, problem.segment()
        self.steppers = steppers_for(problem, course, derivatives)
        self._fixed: Course = lax.stop_gradient(course)
        self.saves_crossings = problem.surface is not None and not problem.surface.stops

    def start(self, u: Sum, reach: Array | None) -> Progress:
        """The run at its first node. With error control it may be told which step to try."""
        problem, course, state = self.problem, self._fixed, lax.stop_gradient(u.value)
        clock, pace, bracket = course.times.start(), None, None
        if reach is not None:
            step = problem.step(course, clock, clock, Scale(state[0]))._replace(dt=course.times.dt)
            pace = first_pace(problem.dynamics, step, state)
            pace = pace._replace(reach=jnp.where(reach > 0, lax.stop_gradient(reach), pace.reach))
        if problem.surface is not None:
            height = self._height(clock, state)
            bracket = Bracket(jnp.zeros_like(course.times.dt), height, height)
        mark, due = Mark(clock, u, jnp.int32(0), pace, bracket), self.is_due_at_start()
        first = self._row(mark, u.value)
        rows = write_row(blank_rows(first, len(course.saves), jnp.nan), mark.row, first, due)
        return Progress(mark._replace(row=due.astype(jnp.int32)), self.no_tally(), rows)

    def no_tally(self) -> Tally:
        zero, count, dt = jnp.int32(0), jnp.zeros((), int), self._fixed.times.dt
        shortest = None if self.course.tolerance is None else jnp.full_like(dt, jnp.inf)
        return Tally(zero, jnp.zeros((), bool), zero, zero, count, count, shortest)

    def is_due_at_start(self) -> Array:
        return (self.course.saves[0] == self.course.times.first) & (not self.saves_crossings)

    def is_going(self, mark: Mark, tally: Tally, limit: Clock | None) -> Array:
        """Whether a run has further to go: to its end, or if it is being repeated, to a limit."""
        if limit is None:
            return tally.is_running & (mark.clock.n < self.course.times.last)
        return tally.is_running & mark.clock.is_before(limit)

    def until(
        self,
        start: Progress,
        limit: Clock | None,
        note: Callable[[T, Array, Progress, Progress], T],
        notes: T,
    ) -> tuple[Progress, Array, T]:
        """Run on, and `note` each segment by its number, its start and its end.

        Returns:
            The end, the number of segments, and the notes.
        """

        def segment(state: tuple[Progress, Array, T]) -> tuple[Progress, Array, T]:
            entry, count, notes = state
            active = self.is_going(entry.mark, entry.tally, limit)
            end = self._segment(entry, active, limit)
            return (
                end,
                count + active.astype(jnp.int32),
                note(notes, jnp.where(active, count, -1), entry, end),
            )

        return repeat(
            lambda x: self.is_going(*x[0][:2], limit), segment, (start, jnp.int32(0), notes)
        )

    def _segment(self, entry: Progress, active: Array, limit: Clock | None) -> Progress:
        """Go through a segment by the first scheme that gets to its end."""
        scale = self.scale(entry.mark)

        def attempt(stepper: Stepper, active: Array, so_far: Progress) -> Progress:
            start = self.enter(stepper, entry.mark, entry.tally, scale, active)

            def leave(walk: Walk) -> Sum:
                return stepper.scheme.leave(entry.mark.u, start.y.value, walk.y, scale)

            def turn(state: tuple[Walk, Any]) -> tuple[Walk, Any]:
                before, rows = state
                walk, (_, _, due) = self.turn(stepper, before, scale, limit)
                if rows is None:
                    return walk, rows
                # Rows that an earlier scheme saved stay, so that none depends on a later step.
                fresh = due & (before.mark.row >= so_far.mark.row)
                blank = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), rows)
                row = when(fresh, lambda: self._row(walk.mark, leave(walk).value), blank)
                return walk, write_row(rows, before.mark.row, row, fresh)

            def going(state: tuple[Walk, Any]) -> Array:
                return self.is_going(state[0].mark, state[0].tally, limit) & (
                    state[0].turn < self.segment
                )

            walk, rows = repeat(going, turn, (start, so_far.rows))
            spent, was = walk.tally, so_far.tally
            tally = spent._replace(
                steps=jnp.maximum(spent.steps, was.steps),
                sweeps=was.sweeps + spent.sweeps,
                newton_iterations=was.newton_iterations + spent.newton_iterations,
            )
            return Progress(
                *choose(active, (walk.mark._replace(u=leave(walk)), tally), so_far[:2]), rows
            )

        first, *others = self.steppers
        result = attempt(first, active, entry)
        for stepper in others:
            failed = active & (result.tally.status != 0)
            result = rarely(failed, partial(attempt, stepper, failed), result)
        return result

    def scale(self, mark: Mark) -> Scale:
        """The scale for the segment that starts at a mark."""
        mark = lax.stop_gradient(mark)
        after = self._fixed.times.onward(mark.clock, mark.pace and mark.pace.reach, None)
        step = self.problem.step(self._fixed, mark.clock, after, Scale(mark.u.value[0]))
        if self.course.tolerance is None:
            step = step._replace(dt=self._fixed.times.dt)
        return self.steppers[-1].scheme.scale(mark.u.value, step)

    def enter(
        self, stepper: Stepper, mark: Mark, tally: Tally, scale: Scale, active: Array
    ) -> Walk:
        """Start a segment, in which iterations are counted afresh."""
        y, accepted = stepper.scheme.enter(mark.u, scale)
        status = jnp.where(accepted, Status.SUCCESS.code, Status.NO_LIFT.code)
        status = jnp.where(jnp.all(jnp.isfinite(mark.u.value)), status, Status.NOT_FINITE.code)
        none = jnp.zeros_like(tally.sweeps)
        tally = tally._replace(status=status, stopped=~active, sweeps=none, newton_iterations=none)
        return Walk(jnp.int32(0), mark, tally, y, stepper.predictor.start(self.problem.dtype))

    def turn(
        self, stepper: Stepper, walk: Walk, scale: Scale, limit: Clock | None
    ) -> tuple[Walk, Turn]:
        """Try one step."""
        turn, mark, tally, y, history = walk
        active = self.is_going(mark, tally, limit)
        clock = self._fixed.times.onward(mark.clock, mark.pace and mark.pace.reach, limit)
        step = self.problem.step(self.course, mark.clock, clock, scale)
        attempt = stepper.attempt(self.course, history, turn, y, step, active)
        stages, dt = attempt.stages, lax.stop_gradient(step.dt)
        tally = tally._replace(
            sweeps=tally.sweeps + stages.sweeps.astype(tally.sweeps.dtype),
            newton_iterations=tally.newton_iterations
            + stages.newton_iterations.astype(tally.sweeps.dtype),
        )
        if attempt.ratio is None:
            taken, pace = active & (attempt.status == 0), None
            steps = jnp.where(taken, clock.n - self.course.times.first, tally.steps)
            tally = tally._replace(
                status=jnp.where(active, attempt.status, tally.status), steps=steps
            )
        else:
            taken = active & (attempt.ratio <= 1)
            pace, tally = choose(
                active, self._paced(mark, tally, attempt, clock, dt), (mark.pace, tally)
            )

        due, bracket = (
            taken & clock.at_node & (clock.n == read_row(self.course.saves, mark.row)),
            None,
        )
        surface = self.problem.surface
        if surface is not None and mark.bracket is not None:
            u = stepper.scheme.project(lax.stop_gradient(attempt.y.value), scale)
            bracket = Bracket(dt, mark.bracket.after, self._height(clock, u))
            first = (mark.clock.n == 0) & mark.clock.at_node
            crossed = taken & bracket.crosses(surface.direction, first)
            if not surface.stops:
                due = crossed
            elif limit is None:
                due &= ~crossed | (bracket.after == 0)
                tally = tally._replace(stopped=tally.stopped | crossed)
        clock, bracket, y = choose(
            taken, (clock, bracket, attempt.y), (mark.clock, mark.bracket, y)
        )
        mark = Mark(clock, mark.u, mark.row + due.astype(jnp.int32), pace, bracket)
        history = stepper.predictor.learn(history, turn, stages, step.length, taken)
        return Walk(turn + 1, mark, tally, y, history), Turn(stages.unknowns, taken, due)

    def _paced(
        self, mark: Mark, tally: Tally, attempt: Attempt, clock: Clock, dt: Array
    ) -> tuple[Pace, Tally]:
        """The pace and the tally of error control after a try, which would end at a clock."""
        times, tolerance, ratio = self._fixed.times, self._fixed.tolerance, attempt.ratio
        assert mark.pace and tolerance and ratio is not None and tally.shortest is not None
        taken, continues = ratio <= 1, self.steppers[-1].scheme.continues
        pace = next_pace(mark.pace, jnp.abs(dt), ratio, attempt.stages, continues)
        steps = tally.steps + (taken & (dt != 0)).astype(jnp.int32)
        rejected = tally.rejected + (~taken).astype(jnp.int32)
        eps = jnp.finfo(dt.dtype).eps
        elapsed = jnp.abs(times.time(clock) - times.t0) + eps * jnp.abs(times.dt)
        stuck = ~taken & (pace.reach < _SHORTEST_STEP * eps * elapsed)
        spent = (steps + rejected >= tolerance.max_steps) & ~(taken & (clock.n == times.last))
        status = jnp.where(spent, Status.MAX_STEPS.code, Status.SUCCESS.code)
        cause = jnp.where(
            attempt.status == Status.NOT_FINITE.code, attempt.status, Status.STEP_TOO_SMALL.code
        )
        limiting = (pace.allowed > 0) & (pace.allowed < 2 * jnp.abs(dt))
        shortest = jnp.minimum(tally.shortest, jnp.where(limiting, pace.allowed, jnp.inf))
        status = jnp.where(stuck, cause, status)
        return pace, tally._replace(
            status=status, steps=steps, rejected=rejected, shortest=shortest
        )

    def _height(self, clock: Clock, u: Array) -> Array:
        assert self.problem.surface is not None
        t = self._fixed.times.time(clock)
        return self.problem.evaluate(self.problem.surface.height, self._fixed, t, u)[0]

    def _row(self, mark: Mark, u: Array) -> tuple[list[Array], Any]:
        """What is saved of a state, and for a crossing what it takes to locate it."""
        place = (mark.clock, mark.bracket) if self.saves_crossings else None
        return self.problem.saved(self.course, mark.clock, u), place
