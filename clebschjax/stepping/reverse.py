"""Cotangents through a whole run of one member, in memory that grows as the root of its length.

The forward run keeps some marks as checkpoints. Going back, the run between two of them is repeated
to find the start of each segment. Each segment is then repeated on a tape, and its steps are pulled
back in reverse order. A run of up to 64 segments has a checkpoint at each.

A repeat may round differently, and with error control then take other steps. So it goes up to the
clock at which the part after it starts, and not for some number of steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax._control import choose, rarely, repeat, when
from clebschjax._derivatives import pull_back
from clebschjax.methods.scheme import Scale, Sum
from clebschjax.methods.stages.predictor import History
from clebschjax.stepping.forward import Progress, Run, Turn, Walk
from clebschjax.stepping.problem import Course
from clebschjax.stepping.state import Mark, blank_rows, read_row, write_row
from clebschjax.stepping.stepper import Stepper
from clebschjax.stepping.timetable import Clock

# How many more steps, or segments, a repeat with error control may take.
_SPARE = 8


class Plan(NamedTuple):
    """How many checkpoints there is `room` for, one at the start of every `stride` segments."""

    room: int
    stride: int

    @classmethod
    def for_segments(cls, segments: int) -> "Plan":
        # Runs of similar length share a plan, and so a compilation.
        if segments <= 64:
            return cls(8 if segments <= 8 else 64, 1)
        return cls(ceil(sqrt(segments)), ceil(sqrt(segments)))


def note_checkpoint(stride: int, marks: Mark, number: Array, entry: Progress, *_: Any) -> Mark:
    """Add the start of a segment to the checkpoints, if its number is a multiple of the stride."""
    return write_row(marks, number // stride, entry.mark, (number >= 0) & (number % stride == 0))


class Cotangents(NamedTuple):
    """Those of the state at a clock and of the course, and whether any saved row has had one."""

    clock: Clock
    u: Array
    course: list[Array]
    touched: Array


class _Taped(NamedTuple):
    """A run after one try."""

    y: Array
    clock: Clock
    row: Array
    turn: Turn


class _Retreat(NamedTuple):
    """A reverse sweep within a segment, where the cotangent of the state is that of y."""

    turn: Array
    cotangents: Cotangents
    history: History
    solved: Array


@dataclass(frozen=True)
class Reversal:
    """The pull-back of a run.

    Attributes:
        rows: The cotangents of the saved rows.
        wanted: Which leaves of the course to find cotangents for.
    """

    run: Run
    rows: list[Array]
    wanted: Sequence[int]

    def __call__(
        self, end: Cotangents, checkpoints: Mark, segments: Array, stride: int
    ) -> Cotangents:
        """From the cotangents at the end of a run of so many segments to those at its start."""

        def between_checkpoints(mark: Mark, active: Array, after: Cotangents) -> Cotangents:
            tally = self.run.no_tally()._replace(stopped=~active)
            note, marks = partial(note_checkpoint, 1), blank_rows(mark, stride + _SPARE)
            end, count, marks = self.run.until(
                Progress(mark, tally, None), after.clock, note, marks
            )
            lost = active & (end.mark.clock.is_before(after.clock) | (count > stride + _SPARE))
            return _count_down(count, marks, self._segment, _spoiled(lost, after))

        part = self._segment if stride == 1 else between_checkpoints
        return _count_down((segments + stride - 1) // stride, checkpoints, part, end)

    def through_row(
        self, found: Cotangents, row: Array, state: Any, y: Array, due: Array
    ) -> Cotangents:
        """Add the cotangents that a row gives, if it was saved. `state` takes y to u."""

        def saved(point: tuple[Array, Course]) -> list[Array]:
            return self.run.problem.saved(point[1], found.clock, state(point[0]))

        def added() -> Cotangents:
            given, positions = read_row(self.rows, row), [0, *(1 + i for i in self.wanted)]
            of_y, *of_course = pull_back(saved, (y, self.run.course), positions, given)
            touched = jnp.any(jnp.stack([jnp.any(x != 0) for x in given]))
            sums = jax.tree.map(jnp.add, found.course, of_course)
            return Cotangents(found.clock, found.u + of_y, sums, found.touched | touched)

        return when(due & (row < len(self.rows[0])), added, found)

    def _segment(self, mark: Mark, active: Array, after: Cotangents) -> Cotangents:
        """Pull back through a segment by the first scheme that can."""
        scale = self.run.scale(mark)

        def attempt(stepper: Stepper, state: tuple[Cotangents, Array]) -> tuple[Cotangents, Array]:
            so_far, left = state
            found, done = self._attempt(stepper, mark, scale, left, after)
            return choose(left & done, found, so_far), left & ~done

        first, *others = self.run.steppers
        found, left = attempt(first, (after, active))
        for stepper in others:
            found, left = rarely(left, partial(attempt, stepper), (found, left))
        return _spoiled(left, found)._replace(clock=choose(active, mark.clock, after.clock))

    def _attempt(
        self, stepper: Stepper, mark: Mark, scale: Scale, active: Array, after: Cotangents
    ) -> tuple[Cotangents, Array]:
        """The cotangents at the start of a segment, and whether this scheme could find them."""
        run, scheme = self.run, stepper.scheme
        walk, tape = self._record(stepper, mark, scale, active, after.clock)
        project = partial(scheme.project, scale=scale)

        def step_back(back: _Retreat) -> _Retreat:
            before, now = read_row(tape, back.turn - 1), read_row(tape, back.turn)
            found = back.cotangents._replace(clock=now.clock)
            found = self.through_row(found, before.row, project, now.y, now.turn.due)
            taped, taken = (
                (now.turn.unknowns, before.y, before.clock, now.clock, scale),
                now.turn.taken,
            )
            (of_y, *of_course), history, solved = stepper.retreat(
                run.course, self.wanted, back.history, walk.turn - back.turn, taped, found.u, taken
            )
            moved = found._replace(u=of_y, course=jax.tree.map(jnp.add, found.course, of_course))
            return _Retreat(
                back.turn - 1, choose(taken, moved, found), history, back.solved & (solved | ~taken)
            )

        (of_y,) = pull_back(project, walk.y.value, [0], after.u)
        history = stepper.adjoint_predictor.start(run.problem.dtype)
        start = _Retreat(
            walk.turn, after._replace(u=of_y), history, ~walk.mark.clock.is_before(after.clock)
        )
        _, found, _, solved = repeat(lambda back: back.turn > 0, step_back, start)

        def enter(u: Array) -> Array:
            return scheme.enter(Sum(u, mark.u.error), scale)[0].value

        (of_u,) = pull_back(enter, mark.u.value, [0], found.u)
        return found._replace(u=of_u), solved & (walk.tally.status == 0)

    def _record(
        self, stepper: Stepper, mark: Mark, scale: Scale, active: Array, limit: Clock
    ) -> tuple[Walk, _Taped]:
        """Repeat a segment on a tape, whose first row is its start."""
        run, times = self.run, self.run.course.times
        length = run.segment + _SPARE * (run.course.tolerance is not None)

        def going(state: tuple[Walk, _Taped]) -> Array:
            walk = state[0]
            # On equal steps the tape runs to the segment's end. The guesses on the way back then
            # do not depend on how far any other member got.
            if times.is_regular:
                return active & (walk.turn < jnp.minimum(length, times.last - mark.clock.n))
            return run.is_going(walk.mark, walk.tally, limit) & (walk.turn < length)

        def turn(state: tuple[Walk, _Taped]) -> tuple[Walk, _Taped]:
            walk, outcome = run.turn(stepper, state[0], scale, limit)
            return walk, write_row(state[1], walk.turn, taped(walk, outcome))

        def taped(walk: Walk, outcome: Turn) -> _Taped:
            return _Taped(walk.y.value, walk.mark.clock, walk.mark.row, outcome)

        walk = run.enter(stepper, mark, run.no_tally(), scale, active)
        first = taped(walk, Turn(walk.history.last, active, active))
        return repeat(
            going, turn, (walk, write_row(blank_rows(first, length + 1), walk.turn, first))
        )


def _count_down(
    count: Array,
    marks: Mark,
    part: Callable[[Mark, Array, Cotangents], Cotangents],
    after: Cotangents,
) -> Cotangents:
    """Pull back through the parts of a run that start at the first so many marks."""

    def back(state: tuple[Array, Cotangents]) -> tuple[Array, Cotangents]:
        left, found = state
        return left - 1, part(read_row(marks, left - 1), left <= count, found)

    # Members that run together take the same part at a time, from the last that any of them has.
    most = repeat(lambda i: i < count, lambda i: i + 1, jnp.int32(0))
    return repeat(lambda state: state[0] > 0, back, (most, after))[1]


def _spoiled(lost: Array, found: Cotangents) -> Cotangents:
    """NaN in place of cotangents that could not be found."""
    u, course = jax.tree.map(lambda x: jnp.where(lost, jnp.nan, x), (found.u, found.course))
    return found._replace(u=u, course=course)
