"""A run of one member and its reverse sweep, as an `Operation`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from clebschjax._control import total
from clebschjax.methods.scheme import Sum
from clebschjax.stepping.control import Pace
from clebschjax.stepping.forward import Progress, Run
from clebschjax.stepping.problem import Course, Problem
from clebschjax.stepping.reverse import Cotangents, Plan, Reversal, note_checkpoint
from clebschjax.stepping.state import Bracket, Mark, Tally, blank_rows, write_row
from clebschjax.stepping.timetable import Clock
from clebschjax.transforms.operation import Arrays, Operation, Shapes

PROGRESS_UNITS = 1000
"""How much progress the whole run of one member reports."""


class Start(NamedTuple):
    """The inputs of a `Simulation`. With error control, `reach` is the first step to try, or 0."""

    u: Sum
    reach: Array | None
    course: Course


class Anchor(NamedTuple):
    """The start of a run's last segment: the state, and the sweeps and Newton iterations so far."""

    u: Sum
    counts: Array


class Report(NamedTuple):
    """The notes of a `Simulation`.

    Attributes:
        end: Where the run ended.
        crossings: If its rows are crossings, the clock and the bracket of each.
        velocity: If its steps are unequal, du/dt at its end.
    """

    end: Mark
    tally: Tally
    segments: Array
    anchor: Anchor
    crossings: tuple[Clock, Bracket] | None
    velocity: Array | None
    checkpoints: Mark | None


class Outcome(NamedTuple):
    """The outputs of a `Simulation`. The final state is NaN if it failed."""

    rows: list[Array]
    final: Array
    report: Report


@dataclass(frozen=True)
class Simulation(Operation):
    """From the leaves of a `Start` to those of an `Outcome`.

    Attributes:
        tree: The structure of the start.
        saved: The shapes of what each row holds.
        progress: A function that is told of each segment's share of `PROGRESS_UNITS`.
    """

    problem: Problem
    tree: Any
    saved: tuple[ShapeDtypeStruct, ...]
    plan: Plan
    progress: Callable[[Any], None] | None
    keeps_checkpoints: bool = False

    def outline(self, inputs: Sequence[Any]) -> Outcome:
        """The outcome, with shapes in place of arrays."""
        (u, _), _, course = jax.tree.unflatten(self.tree, inputs)

        def array(dtype: Any, *shape: int) -> Any:
            return ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))

        def rows(count: int, tree: Any) -> Any:
            return jax.tree.map(lambda x: array(x.dtype, count, *x.shape), tree)

        index, flag, count, time = map(array, (jnp.int32, bool, int, course.times.dt.dtype))
        state, height, surface = array(u.dtype, *u.shape), array(u.dtype), self.problem.surface
        paced = None if course.tolerance is None else time
        clock = Clock(index, offset=paced)
        if course.times.jumps is not None:
            clock = clock._replace(jumps=index, on_jump=flag)
        pace = None if paced is None else Pace(time, time, time)
        bracket = None if surface is None else Bracket(time, height, height)
        mark, saves = Mark(clock, Sum(state, state), index, pace, bracket), course.saves.shape[0]
        report = Report(
            end=mark,
            tally=Tally(index, flag, index, index, count, count, paced),
            segments=index,
            anchor=Anchor(mark.u, rows(2, count)),
            crossings=rows(saves, (clock, bracket)) if surface and not surface.stops else None,
            velocity=None if course.times.is_regular else state,
            checkpoints=rows(self.plan.room, mark) if self.keeps_checkpoints else None,
        )
        return Outcome(rows(saves, list(self.saved)), state, report)

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        *values, report = self.outline(inputs)
        return jax.tree.leaves(values), jax.tree.leaves(report)

    def noting(self) -> Operation:
        return replace(self, keeps_checkpoints=True)

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        plain = replace(self, progress=None, keeps_checkpoints=False)
        return jax.tree.leaves(plain._outcome(depth, inputs)[:2])

    def run(self, inputs: Arrays) -> list[Array]:
        return jax.tree.leaves(self._outcome(0, inputs))

    def _outcome(self, depth: int, inputs: Arrays) -> Outcome:
        u, reach, course = jax.tree.unflatten(self.tree, inputs)
        run = Run(self.problem, course, depth)

        def anchor(at: Progress) -> Anchor:
            return Anchor(at.mark.u, jnp.stack([at.tally.sweeps, at.tally.newton_iterations]))

        def note(notes: tuple[Anchor, Any], number: Array, *ends: Progress) -> tuple[Anchor, Any]:
            if self.progress is not None:
                before, after = (_share(course, x) for x in ends)
                jax.debug.callback(self.progress, total(after - before))
            marks = notes[1] and note_checkpoint(self.plan.stride, notes[1], number, ends[0])
            return write_row(notes[0], jnp.int32(0), anchor(ends[0]), number >= 0), marks

        start = run.start(u, reach)
        marks = blank_rows(start.mark, self.plan.room) if self.keeps_checkpoints else None
        # As the one row of a table, the anchor waits in memory and takes up no registers.
        anchors = jax.tree.map(lambda x: x[None], anchor(start))
        (mark, tally, (rows, crossings)), segments, (anchors, marks) = run.until(
            start, None, note, (anchors, marks)
        )
        velocity = None
        if not course.times.is_regular:
            velocity = self.problem.velocity_before(course, mark.clock, mark.u.value)
        last = jax.tree.map(lambda x: x[0], anchors)
        report = Report(mark, tally, segments, last, crossings, velocity, marks)
        return Outcome(rows, jnp.where(tally.status == 0, mark.u.value, jnp.nan), report)

    def pull(
        self,
        depth: int,
        inputs: Arrays,
        cotangents: Arrays,
        wanted: Sequence[int],
        notes: Arrays | None = None,
    ) -> list[Array]:
        noting = replace(self, progress=None, keeps_checkpoints=True)
        if notes is None:
            report = noting._outcome(depth + 1, inputs).report
        else:
            report = jax.tree.unflatten(jax.tree.structure(noting.outline(inputs).report), notes)
        assert report.checkpoints is not None
        u, _, course = jax.tree.unflatten(self.tree, inputs)
        leaves, (*rows, of_final) = jax.tree.leaves(course), cotangents
        skipped = len(inputs) - len(leaves)
        moving = [i - skipped for i in wanted if i >= skipped]

        run, failed = Run(self.problem, course, depth + 1), report.tally.status != 0
        reversal = Reversal(run, rows, moving)
        zeros, untouched = [jnp.zeros_like(leaves[i]) for i in moving], jnp.zeros((), bool)
        end = Cotangents(report.end.clock, jnp.where(failed, 0, of_final), zeros, untouched)
        found = reversal(end, report.checkpoints, report.segments, self.plan.stride)
        found = found._replace(clock=lax.stop_gradient(course.times).start())
        found = reversal.through_row(
            found, jnp.int32(0), lambda u: u, u.value, run.is_due_at_start()
        )

        def cotangent(i: int) -> Array:
            if 2 <= i < skipped:
                return jnp.zeros_like(inputs[i])
            # A failed member that the loss leaves out must not turn a zero into NaN.
            x = found.u if i < 2 else found.course[moving.index(i - skipped)]
            return jnp.where(failed & ~found.touched, 0, x)

        return list(map(cotangent, wanted))


def _share(course: Course, at: Progress) -> Array:
    """How much of a run is behind it."""
    times = course.times
    done = (times.time(at.mark.clock) - times.t0) / times.dt
    if course.tolerance is None:
        done = (done - times.first.astype(done.dtype)) / (times.last - times.first).astype(
            done.dtype
        )
    done = jnp.where(at.tally.is_running & (at.mark.clock.n < times.last), done, 1)
    return (PROGRESS_UNITS * done).astype(jnp.int32)
