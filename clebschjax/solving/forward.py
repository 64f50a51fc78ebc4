"""A whole run of one block of members, segment by segment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes, Parameter
from clebschjax.layout.xla import any_lane
from clebschjax.methods.scheme import Sum
from clebschjax.solving.problem import Block, Problem
from clebschjax.solving.stepper import Stepper
from clebschjax.solving.walk import Parameters, Tally, Walk

T = TypeVar("T")


class Schedule(NamedTuple):
    """The run goes from step `first` to step `last`, and saves at the sorted steps `saves`."""

    first: Array
    last: Array
    saves: Array

    def save(self, row: Array, default: Array) -> Array:
        """The step that a row saves, or `default` if there is no such row."""
        return jnp.where((row >= 0) & (row < len(self.saves)), self.saves[row], default)


class Progress(NamedTuple):
    """A block at step n, with the rows saved so far and the index of the next."""

    n: Array
    mu: Sum
    tally: Tally
    rows: list[Array]
    row: Array


@dataclass(frozen=True)
class Run:
    """A problem on one block, with the traced values that stay fixed throughout."""

    problem: Problem
    block: Block
    schedule: Schedule
    parameters: Parameters

    @cached_property
    def steppers(self) -> list[Stepper]:
        return self.problem.steppers(self.block, self.parameters)

    def start(self, n: Array, mu: Sum, reached: Array, rows: list[Array]) -> Progress:
        """The block at step n. Only the lanes that have `reached` it go on."""
        none = jnp.zeros(self.block.lanes, int)
        return Progress(n, mu, Tally(reached, none.astype(jnp.int32), none, none), rows, 0 * n)

    def until(
        self, progress: Progress, stop: Array, note: Callable[[T, Progress], T], notes: T
    ) -> tuple[Progress, T]:
        """Run on to step `stop`, and `note` the start of each segment."""

        def unfinished(state: tuple[Progress, T]) -> Array:
            return (state[0].n < stop) & any_lane(state[0].tally.reached == state[0].n)

        def segment(state: tuple[Progress, T]) -> tuple[Progress, T]:
            at, notes = state
            return self._segment(at, jnp.minimum(stop, self.segment_end(at.n))), note(notes, at)

        return lax.while_loop(unfinished, segment, (progress, notes))

    def segment_end(self, n: Array) -> Array:
        """The end of the segment that starts at step n."""
        length = self.problem.segment
        return jnp.minimum(n - n % length + length, self.schedule.last)

    def scale(self, mu: Array, n: Array) -> Array:
        """A power of two near the size of μ, in each lane."""

        def size(mu: Array, parameters: Parameters, n: Array) -> Array:
            t0, dt, args = parameters
            return self.problem.schemes[-1].size(mu, t0 + n * dt, dt, args)

        fixed = lax.stop_gradient((mu, self.parameters, Parameter(n.astype(mu.dtype))))
        largest = Lanes(self.block.lanes, unrolled=False).map(size)(*fixed)
        limit = jnp.finfo(mu.dtype).maxexp * 7 // 8
        return _power_of_two(jnp.where(largest > 0, largest, 1), limit)

    def observe(self, mu: Array, parameters: Parameters, n: Array) -> list[Array]:
        """What one member saves at step n."""
        return self.problem.observe(parameters.t0 + n * parameters.dt, mu, parameters.args)

    def _segment(self, entry: Progress, stop: Array) -> Progress:
        """Take each member through a segment by the first scheme that gets it to the end."""
        active, scale = entry.tally.reached == entry.n, self.scale(entry.mu.value, entry.n)
        first, *others = self.steppers
        blank = entry._replace(tally=entry.tally._replace(reached=entry.tally.reached - active))

        def attempt(stepper: Stepper, active: Array, so_far: Progress) -> Progress:
            to_step = partial(self._attempt, stepper, entry, scale, active, so_far)
            return stepper.lanes.loop(to_step, stop)

        result = attempt(first, active, blank)
        for stepper in others:
            left = active & (result.tally.reached < stop)
            result = lax.cond(any_lane(left), partial(attempt, stepper, left), lambda x: x, result)
        return result

    def _attempt(
        self,
        stepper: Stepper,
        entry: Progress,
        scale: Array,
        active: Array,
        so_far: Progress,
        stop: Array,
    ) -> Progress:
        """Run the active lanes through a segment. Rows that were saved `so_far` are kept."""
        start = stepper.begin(entry.mu, scale, entry.n, active)

        def leave(entry: Sum, start: Array, y: Sum, scale: Array, *at: Any) -> tuple[Sum, Any]:
            mu = stepper.scheme.leave(entry, start, y, scale)
            return mu, self.observe(mu.value, *at) if so_far.rows else []

        def to_next_save(state: tuple[Walk, Sum, list[Array], Array]) -> Any:
            walk, _, rows, row = state
            due = self.schedule.save(row, stop + 1)
            walk, _ = stepper.advance(walk, jnp.minimum(due, stop), scale, self.parameters, None)
            at = self.parameters, Parameter(walk.n.astype(scale.dtype))
            mu, values = stepper.lanes.map(leave)(entry.mu, start.y.value, walk.y, scale, *at)
            fresh = (due == walk.n) & (walk.tally.reached == due) & (so_far.tally.reached < due)
            rows = [_write(*pair, row, fresh) for pair in zip(rows, values, strict=True)]
            return walk, mu, rows, row + (due == walk.n)

        def unfinished(state: tuple[Walk, Sum, list[Array], Array]) -> Array:
            return (state[0].n < stop) | (self.schedule.save(state[3], stop + 1) == stop)

        walk, mu, rows, row = lax.while_loop(
            unfinished, to_next_save, (start, entry.mu, so_far.rows, entry.row)
        )
        before, now = so_far.tally, walk.tally
        tally = Tally(
            reached=jnp.where(active, jnp.maximum(now.reached, before.reached), before.reached),
            status=jnp.where(active, now.status, before.status),
            sweeps=before.sweeps + now.sweeps,
            newton_iterations=before.newton_iterations + now.newton_iterations,
        )
        mu = jax.tree.map(partial(jnp.where, active), mu, so_far.mu)
        return Progress(stop, mu, tally, rows, row)


def _write(rows: Array, values: Array, row: Array, where: Array) -> Array:
    old = lax.dynamic_index_in_dim(rows, row, keepdims=False)
    return lax.dynamic_update_index_in_dim(rows, jnp.where(where, values, old), row, 0)


def _power_of_two(x: Array, limit: int) -> Array:
    """A positive x with its mantissa cleared, and its exponent within ±limit."""
    bits = lax.bitcast_convert_type(jnp.clip(x, 2.0**-limit, 2.0**limit), f"int{x.itemsize * 8}")
    mantissa = jnp.finfo(x.dtype).nmant
    return lax.bitcast_convert_type(bits >> mantissa << mantissa, x.dtype)
