"""Cotangents through a whole run of one member, in memory that grows as the root of its length.

The forward run keeps some checkpoints. Going back, the run between two of them is repeated to find
the start of each segment. Each segment is then repeated on a tape, and its steps are pulled back in
reverse order. A run of up to 64 segments has a checkpoint at each.

A repeat may round differently, and with error control then take other steps. So it goes up to the
position at which the part after it starts, and not for some number of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.core.derivatives import pull_back
from clebschjax.core.masked import choose, rarely, repeat
from clebschjax.methods.step import Scale, Sum
from clebschjax.methods.stepper import Stepper
from clebschjax.stepping.events.firing import blank_log
from clebschjax.stepping.loop import LoopState, Outputs, Run, RunState
from clebschjax.stepping.reverse_step import Cotangents, Reversal, TapeRow
from clebschjax.stepping.segments import enter_segment, run_segments, segment_scale
from clebschjax.stepping.state import Checkpoint, Position, blank_rows, read_row, write_row

# How many more steps, or segments, a repeat may take if its steps depend on rounding.
_SPARE = 8


class Plan(NamedTuple):
    """There is `room` for so many checkpoints: one at each `early` segment, then every `stride`."""

    room: int
    stride: int = 1
    early: int = 0

    @classmethod
    def for_segments(cls, segments: int, is_certain: bool = True) -> "Plan":
        """That for a run of so many segments, or of at most so many and likely far fewer."""
        # Runs of similar length share a plan, and so a compilation. Up to 64 checkpoints take less
        # memory than the tape of one segment, so none is worth repeating the run for.
        if segments <= 64:
            return cls(8 if segments <= 8 else 64)
        # A run that turns out short then has a checkpoint at each of its segments too.
        root, early = ceil(sqrt(segments)), 0 if is_certain else 16
        return cls(early + root, root, early)

    def needed(self, segments: Array) -> Array:
        """How many checkpoints so many segments get."""
        later = jnp.maximum(segments - self.early, 0)
        return segments - later + (later + self.stride - 1) // self.stride

    def note(self, table: Checkpoint, number: Array, entry: RunState, *_: Any) -> Checkpoint:
        """Add the start of a segment to the checkpoints, if it is one."""
        row = self.needed(number)
        is_checkpoint = (number >= 0) & (self.needed(number + 1) > row)
        return write_row(table, row, entry.checkpoint, is_checkpoint)


class _Sweep(NamedTuple):
    """The way back within a segment, where the cotangent of the state is that of y."""

    turn: Array
    cotangents: Cotangents
    history: Any
    solved: Array


class _Back(NamedTuple):
    """The cotangents at a position."""

    position: Position
    cotangents: Cotangents


@dataclass(frozen=True)
class ReverseSweep:
    """The pull-back of a run."""

    reversal: Reversal

    @property
    def run(self) -> Run:
        return self.reversal.run

    def __call__(
        self, end: Position, found: Cotangents, checkpoints: Checkpoint, segments: Array, plan: Plan
    ) -> Cotangents:
        """From the cotangents at the end of a run of so many segments to those at its start."""
        inner = Plan(plan.stride + _SPARE)

        def between_checkpoints(row: Array, active: Array, after: _Back) -> _Back:
            at, repeats = read_row(checkpoints, row), active & (row >= plan.early)
            start = RunState(at, self.run.no_statistics()._replace(stopped=~repeats), Outputs())
            table = write_row(blank_rows(at, inner.room), jnp.int32(0), at)
            end, count, table = run_segments(self.run, start, after.position, inner.note, table)
            short = end.checkpoint.clock.is_before(after.position.clock)
            after = _spoiled(repeats & (short | (count > inner.room)), after)
            count = jnp.where(repeats, count, active.astype(count.dtype))
            return _count_down(count, partial(self._segment, table), after)

        part = partial(self._segment, checkpoints) if plan.stride == 1 else between_checkpoints
        count = plan.needed(segments)
        last = _spoiled(count > plan.room, _Back(end, found))
        return _count_down(jnp.minimum(count, plan.room), part, last).cotangents

    def _segment(self, table: Checkpoint, row: Array, active: Array, after: _Back) -> _Back:
        """Pull back through the segment that starts at a row, by the first stepper that can."""
        at = read_row(table, row)
        scale = segment_scale(self.run, at)

        def attempt(stepper: Stepper, state: tuple[Cotangents, Array]) -> tuple[Cotangents, Array]:
            so_far, left = state
            found, done = self._attempt(stepper, at, scale, left, after)
            return choose(left & done, found, so_far), left & ~done

        first, *others = self.run.steppers
        found, left = attempt(first, (after.cotangents, active))
        for stepper in others:
            found, left = rarely(left, partial(attempt, stepper), (found, left))
        return _spoiled(left, _Back(choose(active, at.position, after.position), found))

    def _attempt(
        self, stepper: Stepper, at: Checkpoint, scale: Scale, active: Array, after: _Back
    ) -> tuple[Cotangents, Array]:
        """The cotangents at the start of a segment, and whether this stepper could find them."""
        loop, tape = self._record(stepper, at, scale, active, after.position)

        def step_back(back: _Sweep) -> _Sweep:
            before, now = read_row(tape, back.turn - 1), read_row(tape, back.turn)
            later = back.cotangents, back.history, loop.turn - back.turn
            found, history, solved = self.reversal.at(before).through_step(
                stepper, scale, before, now, loop.outputs.log, *later
            )
            return _Sweep(back.turn - 1, found, history, back.solved & solved)

        project = partial(stepper.space.project, scale=scale)
        (of_y,) = pull_back(project, loop.y.value, [0], after.cotangents.u)
        arrived = ~loop.checkpoint.clock.is_before(after.position.clock)
        history = stepper.first_history(backward=True)
        start = _Sweep(loop.turn, after.cotangents._replace(u=of_y), history, arrived)
        _, found, _, solved = repeat(lambda back: back.turn > 0, step_back, start)

        def enter(u: Array) -> Array:
            return stepper.space.enter(Sum(u, at.u.error), scale)[0].value

        (of_u,) = pull_back(enter, at.u.value, [0], found.u)
        return found._replace(u=of_u), solved & (loop.statistics.status == 0)

    def _record(
        self, stepper: Stepper, at: Checkpoint, scale: Scale, active: Array, limit: Position
    ) -> tuple[LoopState, TapeRow]:
        """Repeat a segment on a tape, whose first row is its start."""
        run, inputs = self.run, self.run.inputs
        length = run.segment + _SPARE * (at.clock.offset is not None)

        def going(state: tuple[LoopState, TapeRow]) -> Array:
            loop = state[0]
            # On equal steps the tape runs to the segment's end. The guesses on the way back then
            # do not depend on how far any other member got.
            if inputs.is_regular:
                return active & (loop.turn < jnp.minimum(length, inputs.times.last - at.clock.n))
            return run.is_going(loop, limit) & (loop.turn < length)

        def turn(state: tuple[LoopState, TapeRow]) -> tuple[LoopState, TapeRow]:
            loop, trace = run.step(stepper, state[0], scale, limit, at)
            return loop, write_row(state[1], loop.turn, TapeRow.after(loop, trace))

        log = blank_log(run.problem, run.detector.no_firing(at.u.value)) if run.detector else None
        entry = RunState(at, run.no_statistics(), Outputs(log=log))
        loop = enter_segment(stepper, entry, scale, active)
        first = TapeRow.after(loop, run.no_trace(stepper, loop))
        tape = write_row(blank_rows(first, length + 1), loop.turn, first)
        return repeat(going, turn, (loop, tape))


def _count_down(count: Array, part: Callable[[Array, Array, _Back], _Back], after: _Back) -> _Back:
    """Pull back through so many parts of a run, from the last to the first."""

    def back(state: tuple[Array, _Back]) -> tuple[Array, _Back]:
        left, found = state
        return left - 1, part(left - 1, left <= count, found)

    # Members that run together take the same part at a time, from the last that any of them has.
    most = repeat(lambda i: i < count, lambda i: i + 1, jnp.int32(0))
    return repeat(lambda state: state[0] > 0, back, (most, after))[1]


def _spoiled(lost: Array, back: _Back) -> _Back:
    """NaN in place of cotangents that could not be found."""
    found = back.cotangents
    u, inputs = jax.tree.map(lambda x: jnp.where(lost, jnp.nan, x), (found.u, found.inputs))
    return back._replace(cotangents=found._replace(u=u, inputs=inputs))
