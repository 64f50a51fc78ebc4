"""Cotangents through a whole run of one block, in memory that grows as the root of its length.

The forward run keeps μ at some checkpoints. Going back, the run between two of them is repeated
to find the start of each segment. Each segment is then repeated on a tape, and its steps are
pulled back in reverse order. A run of up to 64 segments has a checkpoint at each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Parameter, pull_back
from clebschjax.layout.xla import any_lane
from clebschjax.methods.scheme import Sum
from clebschjax.solving.forward import Progress, Run
from clebschjax.solving.stepper import Stepper
from clebschjax.solving.walk import Retreat, Tape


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


def note_checkpoint(run: Run, first: Array, stride: int, notes: Array, at: Progress) -> Array:
    """Add μ to the checkpoints if its segment is a multiple of `stride` after step `first`."""
    index, rest = jnp.divmod((at.n - first) // run.problem.segment, stride)
    return notes.at[index].set(jnp.where(rest == 0, jnp.stack(at.mu), notes[index]))


class _Cotangents(NamedTuple):
    """Those of μ and of the parameters, and the last row that has not been taken in."""

    mu: Array
    parameters: list[Array]
    row: Array


@dataclass(frozen=True)
class Reversal:
    """The pull-back of a run that started at a multiple of the segment length.

    Attributes:
        run: The run.
        reached: The last step that each member completed.
        rows: The cotangents of the saved rows.
        wanted: Which leaves of the parameters to find cotangents for.
    """

    run: Run
    reached: Array
    rows: list[Array]
    wanted: Sequence[int]

    def __call__(self, checkpoints: Array, stride: int) -> tuple[Array, list[Array]]:
        """The cotangents of μ(0) and of the wanted parameters, for each lane."""
        run, length = self.run, self.run.problem.segment
        first, last, saves = run.schedule

        def between_checkpoints(index: Array, cotangents: _Cotangents) -> _Cotangents:
            start, mu = first + index * stride * length, checkpoints[index]
            if stride == 1:
                return self._segment(Sum(*mu), start, cotangents)
            stop = start + jnp.minimum(stride * length, last - start)
            entry = run.start(start, Sum(*mu), jnp.minimum(self.reached, start), rows=[])
            entry = entry._replace(row=jnp.full_like(start, len(saves)))
            note = partial(note_checkpoint, run, start, 1)
            _, starts = run.until(entry, stop, note, jnp.zeros((stride, *mu.shape), mu.dtype))

            def segment(i: Array, cotangents: _Cotangents) -> _Cotangents:
                return self._segment(Sum(*starts[i]), start + i * length, cotangents)

            return _count_down((stop - start - 1) // length, segment, cotangents)

        leaves = jax.tree.leaves(run.parameters, is_leaf=lambda x: isinstance(x, Parameter))
        lanes = run.steppers[0].lanes
        zeros = [jnp.zeros_like(lanes.spread(leaves[i])) for i in self.wanted]
        last_row = jnp.full_like(last, len(saves) - 1)
        none = _Cotangents(jnp.zeros_like(checkpoints[0, 0]), zeros, last_row)
        found = _count_down((last - first - 1) // (stride * length), between_checkpoints, none)
        return found.mu, found.parameters

    def _segment(self, mu: Sum, start: Array, after: _Cotangents) -> _Cotangents:
        """Pull each member back through a segment by the first scheme that can."""
        run = self.run
        scale, left = run.scale(mu.value, start), self.reached >= start
        first, *others = run.steppers

        def attempt(stepper: Stepper, so_far: _Cotangents, active: Array) -> Any:
            from_step = partial(self._attempt, mu, start, scale, after, stepper, so_far, active)
            return stepper.lanes.loop(from_step, run.segment_end(start))

        result, left = attempt(first, after, left)
        for stepper in others:
            result, left = lax.cond(
                any_lane(left), partial(attempt, stepper), lambda *same: same, result, left
            )
        return result._replace(
            mu=jnp.where(left, jnp.nan, result.mu),
            parameters=[jnp.where(left, jnp.nan, x) for x in result.parameters],
        )

    def _attempt(
        self,
        mu: Sum,
        start: Array,
        scale: Array,
        after: _Cotangents,
        stepper: Stepper,
        so_far: _Cotangents,
        active: Array,
        stop: Array,
    ) -> tuple[_Cotangents, Array]:
        """Returns the cotangents at the start of the segment, and which lanes are still left."""
        run, scheme, lanes = self.run, stepper.scheme, stepper.lanes
        walk = stepper.begin(mu, scale, start, active)
        tape = Tape.starting(walk, run.problem.segment)
        walk, tape = stepper.advance(walk, stop, scale, run.parameters, tape)
        reached = jnp.minimum(walk.tally.reached, self.reached)
        # A row at the start of a segment belongs to the segment before, if there is one.
        earliest = start + (start > run.schedule.first)

        def through_outputs(cotangents: Any, live: Array, *point: Any) -> list[Array]:
            def outputs(y: Array, parameters: Any, scale: Array, n: Array) -> Any:
                mu = scheme.project(y, scale)
                return mu, run.observe(mu, parameters, n)

            pulled = pull_back(outputs, point, [0, *(1 + i for i in self.wanted)], cotangents)
            return [jnp.where(live, x, 0) for x in pulled]

        def to_previous_save(state: tuple[Retreat, Array, Array]) -> tuple[Retreat, Array, Array]:
            back, of_mu, row = state
            due = run.schedule.save(row, start - 1)
            saved = (due == back.n) & (due >= earliest)
            of_rows = [jnp.where(saved, rows[row], 0) for rows in self.rows]
            point = tape.state(back.n), run.parameters, scale, Parameter(back.n.astype(scale.dtype))
            of_y, *of_parameters = lanes.map(through_outputs)(
                (of_mu, of_rows), back.n <= reached, *point
            )
            back = back._replace(
                y=back.y + of_y, parameters=jax.tree.map(jnp.add, back.parameters, of_parameters)
            )
            row = row - saved
            target = jnp.maximum(run.schedule.save(row, start), start)
            back = stepper.retreat(back, target, tape, reached, scale, run.parameters, self.wanted)
            return back, jnp.zeros_like(of_mu), row

        def unfinished(state: tuple[Retreat, Array, Array]) -> Array:
            return (state[0].n > start) | (run.schedule.save(state[2], start - 1) >= earliest)

        back = stepper.begin_retreat(walk, after.parameters, active)
        back, _, row = lax.while_loop(unfinished, to_previous_save, (back, after.mu, after.row))

        def through_entry(cotangent: Array, *point: Array) -> Array:
            return pull_back(lambda *point: scheme.enter(*point)[0], point, [0], cotangent)[0]

        found = lanes.map(through_entry)(back.y, mu.value, scale), back.parameters
        done = back.converged & (reached == jnp.minimum(stop, self.reached))
        of_mu, of_parameters = jax.tree.map(
            partial(jnp.where, done), found, (so_far.mu, so_far.parameters)
        )
        return _Cotangents(of_mu, of_parameters, row), active & ~done


def _count_down(last: Array, body: Any, state: _Cotangents) -> _Cotangents:
    return lax.fori_loop(0 * last, last + 1, lambda i, state: body(last - i, state), state)
