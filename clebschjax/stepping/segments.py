"""A run as a series of segments, each by the first stepper that gets to its end."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.masked import choose, rarely, repeat
from clebschjax.methods.step import Scale, power_of_two
from clebschjax.methods.stepper import Stepper
from clebschjax.stepping.loop import LoopState, Run, RunState
from clebschjax.stepping.state import Checkpoint, Position

T = TypeVar("T")


def run_segments(
    run: Run,
    start: RunState,
    limit: Position | None,
    note: Callable[[T, Array, RunState, RunState], T],
    notes: T,
) -> tuple[RunState, Array, T]:
    """Run to the end or to a limit, and `note` each segment by its number, its start and its end.

    Returns:
        The end, the number of segments, and the notes.
    """

    def segment(state: tuple[RunState, Array, T]) -> tuple[RunState, Array, T]:
        entry, count, notes = state
        active = run.is_going(entry, limit)
        end = _segment(run, entry, active, limit)
        notes = note(notes, jnp.where(active, count, -1), entry, end)
        return end, count + active.astype(jnp.int32), notes

    return repeat(lambda x: run.is_going(x[0], limit), segment, (start, jnp.int32(0), notes))


def _segment(run: Run, entry: RunState, active: Array, limit: Position | None) -> RunState:
    scale = segment_scale(run, entry.checkpoint)

    def attempt(stepper: Stepper, active: Array, so_far: RunState) -> RunState:
        loop = repeat(
            lambda loop: run.is_going(loop, limit) & (loop.turn < run.segment),
            lambda loop: run.step(stepper, loop, scale, limit, so_far.checkpoint)[0],
            enter_segment(stepper, entry._replace(outputs=so_far.outputs), scale, active),
        )
        at, was = loop.checkpoint, so_far.statistics
        at = at._replace(u=stepper.space.leave(at.u, loop.entered, loop.y, scale))
        statistics = loop.statistics.with_work(was.sweeps, was.newton_iterations)
        statistics = statistics._replace(steps=jnp.maximum(statistics.steps, was.steps))
        return RunState(*choose(active, (at, statistics), so_far[:2]), loop.outputs)

    first, *others = run.steppers
    result = attempt(first, active, entry)
    for stepper in others:
        failed = active & (result.statistics.status != 0)
        result = rarely(failed, partial(attempt, stepper, failed), result)
    if (at := result.checkpoint).levels is None:
        return result
    u, levels = first.clear_round_off(at.u, at.levels, run.nominal_step(at.clock, at.u.value))
    return result._replace(checkpoint=choose(active, at._replace(u=u, levels=levels), at))


def enter_segment(stepper: Stepper, entry: RunState, scale: Scale, active: Array) -> LoopState:
    """The start of a segment, in which iterations are counted afresh."""
    at, none = entry.checkpoint, jnp.zeros_like(entry.statistics.sweeps)
    y, status = stepper.start_from(at.u, scale)
    statistics = entry.statistics._replace(
        status=status, stopped=~active, sweeps=none, newton_iterations=none
    )
    history = stepper.first_history(backward=False)
    return LoopState(jnp.int32(0), at, statistics, entry.outputs, y.value, y, history)


def segment_scale(run: Run, at: Checkpoint) -> Scale:
    """The scale for the segment that starts at a checkpoint."""
    at = lax.stop_gradient(at)
    step = run.nominal_step(at.clock, at.u.value)
    if at.controller is not None:
        after = run.controller.propose(at.clock, at.controller, None)
        step = step._replace(dt=run.controller.inputs.times.length(at.clock, after))
    scale, tolerance = (
        run.steppers[-1].space.scale(at.u.value, step),
        run.controller.inputs.tolerance,
    )
    if tolerance is None or tolerance.atol is None:
        return scale
    # What has sunk below atol may be all noise, which its stages need not resolve.
    mu, x = run.problem.dynamics.split(jnp.broadcast_to(tolerance.atol, at.u.value.shape))
    coarser = float(jnp.finfo(mu.dtype).eps) ** -0.5
    return jax.tree.map(
        lambda own, atol: jnp.where(own < atol, power_of_two(coarser * atol), own),
        scale,
        Scale(mu.min(), None if scale.x is None else x),
    )
