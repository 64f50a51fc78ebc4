"""A run and its derivatives, as functions of flat lists of one member's arrays.

`Simulation` is the run. It is made of `while` loops, which JAX differentiates in forward mode, and
it brings its own reverse mode. `Tangent` and `Adjoint` are those two derivatives of any operation.
Second derivatives are symmetric, so the reverse mode of either is a forward-mode derivative of
what exists already, and derivatives of every order and mode follow.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from clebschjax._control import choose, total
from clebschjax._derivatives import along
from clebschjax.methods.scheme import Sum
from clebschjax.stepping.control import Pace
from clebschjax.stepping.forward import Progress, Run
from clebschjax.stepping.problem import Course, Problem
from clebschjax.stepping.reverse import Cotangents, Plan, Reversal, note_checkpoint
from clebschjax.stepping.state import Bracket, Mark, Tally, blank_rows
from clebschjax.stepping.timetable import Clock

Arrays = Sequence[Array]
Shapes = list[ShapeDtypeStruct]

PROGRESS_UNITS = 1000
"""How much progress the whole run of one member reports."""


class Operation(ABC):
    """Its outputs are `values`, which can be differentiated, and then `notes`, which cannot.

    Its methods take the `depth`: how many times their result is being differentiated.
    """

    problem: Problem

    @abstractmethod
    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        """Those of the values and of the notes."""

    @abstractmethod
    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        """The values, in a form that `jax.jvp` can differentiate."""

    @abstractmethod
    def pull(
        self,
        depth: int,
        inputs: Arrays,
        cotangents: Arrays,
        wanted: Sequence[int],
        notes: Arrays | None = None,
    ) -> list[Array]:
        """The cotangents of the wanted inputs. The notes only save work."""

    def run(self, inputs: Arrays) -> list[Array]:
        """The values and the notes."""
        return self.values(0, inputs)

    def noting(self) -> "Operation":
        """The same operation, with any further notes that speed up `pull`."""
        return self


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
            return choose(number >= 0, anchor(ends[0]), notes[0]), marks

        start = run.start(u, reach)
        marks = blank_rows(start.mark, self.plan.room) if self.keeps_checkpoints else None
        (mark, tally, (rows, crossings)), segments, notes = run.until(
            start, None, note, (anchor(start), marks)
        )
        velocity = None
        if not course.times.is_regular:
            velocity = self.problem.velocity_before(course, mark.clock, mark.u.value)
        report = Report(mark, tally, segments, notes[0], crossings, velocity, notes[1])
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


@dataclass(frozen=True)
class _Derivative(Operation):
    """Its inputs are those of the primal operation, then that one's notes, and then its own.

    Attributes:
        primal: The operation that is differentiated.
        moving: The inputs that it is differentiated by.
        counts: How many inputs and how many notes it has.
    """

    primal: Operation
    moving: tuple[int, ...]
    counts: tuple[int, int]

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        return self.primal.problem

    def parts(self, inputs: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        a, b = self.counts
        return inputs[:a], inputs[a : a + b], inputs[a + b :]

    def _along(
        self, depth: int, function: Callable[..., Any], inputs: Arrays, changes: Arrays
    ) -> tuple[Any, Any]:
        """`jax.jvp` of function(depth, inputs), along changes of the moving inputs."""
        moved = dict(zip(self.moving, changes, strict=True))
        return along(partial(function, depth + 1), list(inputs), moved)


class Tangent(_Derivative):
    """From changes of the moving inputs to the changes of the values."""

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return self.primal.shapes(list(self.parts(inputs)[0]))[0], []

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        point, _, changes = self.parts(inputs)
        return self._along(depth, self.primal.values, point, changes)[1]

    def pull(
        self,
        depth: int,
        inputs: Arrays,
        cotangents: Arrays,
        wanted: Sequence[int],
        notes: Arrays | None = None,
    ) -> list[Array]:
        point, _, changes = self.parts(inputs)
        own = dict(enumerate(self.moving, sum(self.counts)))
        needed = sorted({own.get(i, i) for i in wanted})
        pull = partial(self.primal.pull, cotangents=cotangents, wanted=needed)
        first, second = self._along(depth, pull, point, changes)
        return [
            first[needed.index(own[i])] if i in own else second[needed.index(i)] for i in wanted
        ]


class Adjoint(_Derivative):
    """From cotangents of the values to the cotangents of the moving inputs."""

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return [inputs[i] for i in self.moving], []

    def run(self, inputs: Arrays) -> list[Array]:
        point, notes, cotangents = self.parts(inputs)
        return self.primal.pull(0, point, cotangents, self.moving, notes)

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        point, _, cotangents = self.parts(inputs)
        return self.primal.pull(depth, point, cotangents, self.moving)

    def pull(
        self,
        depth: int,
        inputs: Arrays,
        cotangents: Arrays,
        wanted: Sequence[int],
        notes: Arrays | None = None,
    ) -> list[Array]:
        point, _, own = self.parts(inputs)
        of_point = [i for i in wanted if i < len(point)]
        found: dict[int, Array] = {}
        if of_point:
            pull = partial(self.primal.pull, cotangents=own, wanted=of_point)
            found.update(zip(of_point, self._along(depth, pull, point, cotangents)[1], strict=True))
        if len(of_point) < len(wanted):
            changes = self._along(depth, self.primal.values, point, cotangents)[1]
            found.update(enumerate(changes, sum(self.counts)))
        return [found[i] for i in wanted]
