"""A run of one member and its reverse sweep, as an `Operation`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from clebschjax.core.masked import total
from clebschjax.core.warnings import warn
from clebschjax.methods.step import Sum
from clebschjax.stepping.loop import Derivatives, Run, RunState
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.reverse import Plan, ReverseSweep
from clebschjax.stepping.reverse_step import Cotangents, Reversal
from clebschjax.stepping.saver import NodeSaver
from clebschjax.stepping.segments import run_segments
from clebschjax.stepping.state import (
    Checkpoint,
    ControllerState,
    EventState,
    Memory,
    Sides,
    Statistics,
    blank_rows,
    write_row,
)
from clebschjax.stepping.timetable import Clock
from clebschjax.transforms.operation import Arrays, Operation, Positions, Shapes

PROGRESS_UNITS = 1000
"""How much progress the whole run of one member reports."""


class Start(NamedTuple):
    """The inputs of a `Simulation`."""

    u: Sum
    memory: Memory
    inputs: Inputs


class Anchor(NamedTuple):
    """Where a run can be resumed from, with the sweeps and Newton iterations up to there."""

    u: Sum
    memory: Memory
    work: Array
    counts: Array | None

    @classmethod
    def at(cls, checkpoint: Checkpoint, statistics: Statistics) -> "Anchor":
        work = jnp.stack([statistics.sweeps, statistics.newton_iterations])
        return cls(checkpoint.u, checkpoint.memory, work, checkpoint.position.counts)


class Report(NamedTuple):
    """The notes of a `Simulation`.

    Attributes:
        end: Where the run ended.
        anchor: On equal steps, the start of its last segment.
        entries: For each event, which entries of the log are its own.
        velocity: On unequal steps, du/dt at its end.
    """

    end: Checkpoint
    statistics: Statistics
    segments: Array
    anchor: Anchor | None
    entries: list[Array]
    velocity: Array | None
    checkpoints: Checkpoint | None


class Outcome(NamedTuple):
    """The outputs of a `Simulation`. The final state is NaN if it failed.

    Attributes:
        firings: The times and the states in the log, if there are events.
    """

    rows: list[Array]
    firings: list[Array]
    final: Array
    report: Report


@dataclass(frozen=True)
class Simulation(Operation):
    """From the leaves of a `Start` to those of an `Outcome`.

    Attributes:
        tree: The structure of the start.
        saved: The shapes of what each row holds.
        progress: A function that is told of each segment's share of `PROGRESS_UNITS`.
        probed: As in `Derivatives`.
    """

    problem: Problem
    tree: Any
    saved: tuple[ShapeDtypeStruct, ...]
    plan: Plan
    progress: Callable[[Any], None] | None
    keeps_checkpoints: bool = False
    probed: tuple[int, ...] | None = None

    def outline(self, leaves: Sequence[Any]) -> Outcome:
        """The outcome, with shapes in place of arrays."""
        (u, _), memory, inputs = jax.tree.unflatten(self.tree, leaves)
        index, flag, count, time = map(_array, (jnp.int32, bool, int, inputs.times.dt.dtype))
        state, rules, adaptive = _array(u.dtype, *u.shape), self.problem.events, inputs.tolerance
        clock = Clock(index, offset=None if adaptive is None and inputs.lag is None else time)
        if inputs.times.jumps is not None:
            clock = clock._replace(jumps=index, on_jump=flag)
        levels = controller = events = None
        if memory.levels is not None:
            levels = Sum(*[_array(u.dtype, memory.levels.shape[-1])] * 2)
        if adaptive is not None:
            controller = ControllerState(time, time, time)
        if rules:
            sides, counts = (_rows(len(rules), x) for x in (_array(u.dtype), index))
            lag = None if inputs.lag is None else time
            events = EventState(Sides(sides, sides, sides), counts, index, index, lag)
        end = Checkpoint(clock, Sum(state, state), levels, controller, index, events)
        kept = jax.tree.map(lambda x: _array(x.dtype, *x.shape), memory)
        anchor = Anchor(end.u, kept, _rows(2, count), events and events.counts)
        report = Report(
            end=end,
            statistics=Statistics(index, flag, index, index, count, count, adaptive and time),
            segments=index,
            anchor=anchor if inputs.is_regular else None,
            entries=[_rows(rule.capacity, index) for rule in rules],
            velocity=None if inputs.is_regular else state,
            checkpoints=_rows(self.plan.room, end) if self.keeps_checkpoints else None,
        )
        firings = _rows(sum(rule.capacity for rule in rules), [time, state] if rules else [])
        return Outcome(_rows(inputs.rows, list(self.saved)), firings, state, report)

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        *values, report = self.outline(inputs)
        return jax.tree.leaves(values), jax.tree.leaves(report)

    def noting(self, moving: Positions) -> Operation:
        if self.problem.dynamics.channels and any(rule.condition for rule in self.problem.events):
            warn(
                "This derivative follows each path of the noise. It misses that a path's first "
                "passage jumps as a zero comes or goes, so that of a mean over paths is too small. "
                "Use a smooth loss, such as the survival weight in docs/events.md."
            )
        places = jax.tree.unflatten(self.tree, range(self.tree.num_leaves)).inputs
        args = {k for k, place in enumerate(places.args) if place in moving}
        probed = places.tolerance and tuple(sorted(args.union(self.probed or ())))
        return replace(self, keeps_checkpoints=True, probed=probed)

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        plain = replace(self, progress=None, keeps_checkpoints=False)
        return jax.tree.leaves(plain._outcome(depth, depth, inputs)[:-1])

    def run(self, inputs: Arrays) -> list[Array]:
        return jax.tree.leaves(self._outcome(0, 0, inputs))

    def _outcome(self, order: int, forward: int, leaves: Arrays) -> Outcome:
        u, memory, inputs = jax.tree.unflatten(self.tree, leaves)
        run = Run(self.problem, inputs, Derivatives(order, forward, self.probed))

        def note(notes: tuple[Any, Any], number: Array, *ends: RunState) -> tuple[Any, Any]:
            if self.progress is not None:
                before, after = (_share(inputs, x) for x in ends)
                jax.debug.callback(self.progress, total(after - before))
            anchors, table = notes
            return (
                anchors and write_row(anchors, jnp.int32(0), Anchor.at(*ends[0][:2]), number >= 0),
                table and self.plan.note(table, number, ends[0]),
            )

        start = run.start(u, memory)
        table = blank_rows(start.checkpoint, self.plan.room) if self.keeps_checkpoints else None
        # As the one row of a table, the anchor waits in memory and takes up no registers.
        anchor = Anchor.at(*start[:2]) if inputs.is_regular else None
        notes = jax.tree.map(lambda x: x[None], anchor), table
        (end, statistics, (rows, log)), segments, (anchors, table) = run_segments(
            run, start, None, note, notes
        )
        velocity = None
        if not inputs.is_regular:
            velocity = self.problem.velocity_before(inputs, end.clock, end.u.value)
        anchor, entries = jax.tree.map(lambda x: x[0], anchors), log.rows if log else []
        return Outcome(
            rows or [],
            [log.firings.t, log.firings.u] if log else [],
            jnp.where(statistics.status == 0, end.u.value, jnp.nan),
            Report(end, statistics, segments, anchor, entries, velocity, table),
        )

    def pull(
        self, depth: int, inputs: Arrays, cotangents: Arrays, wanted: Positions, notes: Arrays = ()
    ) -> list[Array]:
        noting = replace(self, progress=None, keeps_checkpoints=True)
        outline = noting.outline(inputs)
        if not notes:
            report = noting._outcome(depth + 1, depth, inputs).report
        else:
            report = jax.tree.unflatten(jax.tree.structure(outline.report), notes)
        assert report.checkpoints is not None
        rows, firings, of_final = jax.tree.unflatten(jax.tree.structure(outline[:-1]), cotangents)
        u, _, own = jax.tree.unflatten(self.tree, inputs)
        leaves = jax.tree.leaves(own)
        skipped = len(inputs) - len(leaves)
        moving = [i - skipped for i in wanted if i >= skipped]
        moving += [] if own.lag is None else [len(leaves) - 1]

        run = Run(self.problem, own, Derivatives(depth + 1, depth, self.probed))
        reversal, failed = Reversal(run, own, rows, firings, moving), report.statistics.status != 0
        zeros = [jnp.zeros_like(leaves[i]) for i in moving]
        found = Cotangents(jnp.where(failed, 0, of_final), zeros, jnp.zeros((), bool))
        found = ReverseSweep(reversal)(
            report.end.position, found, report.checkpoints, report.segments, self.plan
        )
        if isinstance(run.saver, NodeSaver):
            clock, due = lax.stop_gradient(own).first_clock(), run.saver.is_due_at_start()
            found = reversal.through_row(found, jnp.int32(0), clock, lambda u: u, u.value, due)

        def cotangent(i: int) -> Array:
            if 2 <= i < skipped:
                return jnp.zeros_like(inputs[i])
            # A failed member that the loss leaves out must not turn a zero into NaN.
            x = found.u if i < 2 else found.inputs[moving.index(i - skipped)]
            return jnp.where(failed & ~found.touched, 0, x)

        return list(map(cotangent, wanted))


def _array(dtype: Any, *shape: int) -> Any:
    return ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def _rows(count: int, tree: Any) -> Any:
    return jax.tree.map(lambda x: _array(x.dtype, count, *x.shape), tree)


def _share(inputs: Inputs, at: RunState) -> Array:
    """How much of a run is behind it."""
    times, clock = inputs.times, at.checkpoint.clock
    first, last = (n.astype(times.dt.dtype) for n in (times.first, times.last))
    done = (times.elapsed(clock) / times.dt - first) / (last - first)
    done = jnp.where(at.statistics.is_running & (clock.n < times.last), done, 1)
    return (PROGRESS_UNITS * done).astype(jnp.int32)
