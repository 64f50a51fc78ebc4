"""What a call does for one member: from its arguments to the inputs of a run, and back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from clebschjax.core.status import Status
from clebschjax.methods.step import Sum
from clebschjax.solving import sampling
from clebschjax.solving.checks.timing import bounded
from clebschjax.solving.request import Arguments
from clebschjax.stepping.noise import Noise, step_on_grid
from clebschjax.stepping.problem import Inputs, SaveTimes
from clebschjax.stepping.timetable import Timetable, ascending
from clebschjax.tracing.program import Program
from clebschjax.transforms.evaluation import evaluated
from clebschjax.transforms.masking import masked
from clebschjax.transforms.primitive import for_members
from clebschjax.transforms.simulation import Outcome, Report, Simulation, Start


class Firings(NamedTuple):
    """How often an event fired, and the first times and states. Any further rows are NaN."""

    count: Array  # type: ignore[assignment]
    t: Array
    u: Array


class Result(NamedTuple):
    """One member's results.

    Attributes:
        steps: The last step that was completed, or with error control their number.
        time: The time that was reached.
    """

    rows: list[Array]
    events: list[Firings]
    status: Array
    steps: Array
    time: Array
    final: Array
    report: Report


def run_member(program: Program, given: Arguments) -> Result:
    u, inputs = initial_state(program, given), inputs_of(program, given)
    error = jnp.zeros_like(u) if given.error is None else given.error
    leaves, tree = jax.tree.flatten(Start(Sum(u, error), given.memory, inputs))
    observe = program.problem.observe
    saved = observe.shapes if observe else (ShapeDtypeStruct(u.shape, program.dynamics.dtype),)
    simulation = Simulation(
        program.problem, tree, saved, program.plan, program.progress, probed=program.probed
    )
    outputs = for_members(simulation, leaves, program.backend, program.obstacle)
    outcome: Outcome = jax.tree.unflatten(jax.tree.structure(simulation.outline(leaves)), outputs)

    report, times = outcome.report, inputs.times
    steps = report.statistics.steps + times.first
    status = _status(program, given, times, report)
    due = given.saves if given.ts is None else given.ts
    count = 2 if due is None else len(due)
    rows = [masked(x[:count], status != 0) for x in outcome.rows]
    time = times.time(report.end.clock)
    return Result(rows, _firings(outcome, status != 0), status, steps, time, outcome.final, report)


def initial_state(program: Program, given: Arguments) -> Array:
    layout = program.x_layout
    if layout is None:
        return given.mu
    return jnp.concatenate([given.mu, layout.flattened(given.x, program.dynamics.dtype, "x0")])


def inputs_of(program: Program, given: Arguments) -> Inputs:
    dt = given.t1 - given.t0 if given.dt is None else given.dt
    times = Timetable(given.t0, dt, given.first, given.last)
    jumps = [(x.ravel(), -1) for x in [given.jumps, *signal_times(program, given)] if x is not None]
    jumps += [(x, k) for k, x in enumerate(given.timers) if x is not None]
    if jumps:
        owners = np.concatenate([np.full(len(x), k, np.int32) for x, k in jumps])
        times = times.with_jumps(jnp.concatenate([x for x, _ in jumps]), owners)
    noise = None
    if given.seed is not None:
        shift = jnp.where(given.timed, step_on_grid(given.t0, dt), 0)
        noise = Noise(given.seed, dt, shift, given.timed)
    lag = jnp.zeros_like(dt) if program.problem.has_resets else None
    tolerance = bounded(given.tolerance, program.dynamics, given.t0, given.t1)
    return Inputs(times, list(given.args), _saves(program, given, times), tolerance, noise, lag)


def signal_times(program: Program, given: Arguments) -> list[Array]:
    """For each reading of a signal, the times at which steps end, along the last axis."""
    if program.jumps is None:
        return []
    # They depend on neither the time nor the state.
    _, mu, x, _ = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), program.jumps.signature)
    white = jnp.zeros(program.dynamics.channels, program.dynamics.dtype)
    return evaluated(program.problem, program.jumps, given.t0, mu, x, (given.args, white))


def _saves(program: Program, given: Arguments, times: Timetable) -> Array | SaveTimes:
    """Any rows beyond those of the run are never due."""
    if given.ts is not None:
        ts = jnp.where(_within_run(given), given.ts, jnp.nan)
        ts = jnp.pad(ts, (0, max(program.rows - len(ts), 0)), constant_values=jnp.nan)
        order = ascending(times.direction * ts)
        return SaveTimes(ts[order], order)
    if given.saves is None:
        return jnp.arange(2, dtype=jnp.int32)
    spare = jnp.full(max(program.rows - len(given.saves), 0), -1, jnp.int32)
    return jnp.concatenate([given.saves, spare])


def _within_run(given: Arguments) -> Array:
    if given.dt is None:
        return sampling.is_within(given.ts, given.t0, given.t1)
    ends = given.t0 + given.saves.astype(given.dt.dtype) * given.dt
    return sampling.is_within(given.ts, *ends)


def _status(program: Program, given: Arguments, times: Timetable, report: Report) -> Array:
    """That of the run, or else what was wrong with times that could not be checked before it."""
    statistics = report.statistics
    if given.ts is not None:
        outside = jnp.any(~_within_run(given) & ~jnp.isnan(given.ts))
        statistics = statistics.failing(jnp.where(outside, Status.NOT_FINITE.code, 0))
    if not program.dynamics.autonomous:
        dt, steps = times.dt, times.last
        if given.tolerance is not None:
            steps = jnp.maximum(statistics.steps, 1)
            dt = times.elapsed(report.end.clock) / steps
        blurred = (sampling.time_rounding(times.t0, dt, steps) >= jnp.abs(dt)) & (dt != 0)
        statistics = statistics.failing(jnp.where(blurred, Status.STEP_TOO_SMALL.code, 0))
    return statistics.status


def _firings(outcome: Outcome, failed: Array) -> list[Firings]:
    events, entries = outcome.report.end.events, outcome.report.entries

    def own(log: Array, count: Array, rows: Array) -> Any:
        found = log if len(entries) == 1 else jnp.take(log, rows, axis=0, mode="clip")
        fired = jnp.expand_dims(jnp.arange(len(rows)) < count, range(1, log.ndim))
        return masked(jnp.where(fired, found, jnp.nan), failed)

    return [
        Firings(count, *(own(log, count, rows) for log in outcome.firings))
        for count, rows in zip(events.counts if events else (), entries, strict=True)
    ]
