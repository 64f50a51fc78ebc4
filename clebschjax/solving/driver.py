"""What a call does for one member: its run, and the partial steps to the times that it asks for."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct, lax

from clebschjax._arrays import ceil_div
from clebschjax.methods.scheme import Sum
from clebschjax.solving import sampling
from clebschjax.solving.program import Given, Program
from clebschjax.solving.roots import bracketed_root
from clebschjax.stepping.noise import Noise
from clebschjax.stepping.problem import Course, Problem
from clebschjax.stepping.reverse import Plan
from clebschjax.stepping.state import Bracket
from clebschjax.stepping.status import Status
from clebschjax.stepping.timetable import Clock, Timetable
from clebschjax.transforms.evaluation import evaluated
from clebschjax.transforms.masking import excused
from clebschjax.transforms.primitive import for_members
from clebschjax.transforms.simulation import Outcome, Report, Simulation, Start


class Crossing(NamedTuple):
    """A zero of the surface. It is NaN unless it was `found`."""

    found: Array
    t: Array
    u: Array


class Result(NamedTuple):
    """One member's results.

    Attributes:
        rows: What was saved, unless the run saves its crossings.
        crossing: The event of a run that may stop, or the crossings of one that saves them.
        steps: The last step that was completed, or with error control their number.
        time: The time that was reached.
    """

    rows: list[Array]
    crossing: Crossing | None
    status: Array
    steps: Array
    time: Array
    final: Array
    report: Report


def run_member(program: Program, given: Given) -> Result:
    u, course = initial_state(program, given), course_of(program, given)
    times, on_grid = course.times, given.tolerance is None
    off_grid = on_grid and given.ts is not None
    places: Any
    if off_grid:
        saves, places = sampling.steps_before(given.ts, given.t0, given.dt, *given.saves)
    elif not on_grid:
        nodes, places = sampling.nodes_through(given.ts, given.t0, given.t1)
        times = times._replace(nodes=nodes, last=jnp.int32(len(nodes) - 1))
        saves = jnp.arange(len(nodes), dtype=jnp.int32)
    else:
        saves = given.saves
    spare = jnp.full(max(program.rows - len(saves), 0), -1, jnp.int32)
    course = course._replace(times=times, saves=jnp.concatenate([saves, spare]))
    start = Start(
        Sum(u, jnp.zeros_like(u) if given.error is None else given.error), given.reach, course
    )
    rows, final, report = _simulate(
        program, program.problem(not off_grid), start, program.plan, program.progress
    )

    status, steps = report.tally.status, report.tally.steps + times.first
    crossing = None
    if program.watch is not None:
        locate = partial(_located, program, course, u)
        if report.crossings is None:
            end, stopped = report.end, report.tally.stopped & (status == 0)
            assert end.bracket is not None
            crossing, stumbled = locate(stopped, final, end.clock, end.bracket)
        else:
            found = jnp.arange(len(rows[0])) < report.end.row
            (crossing, stumbled), rows = jax.vmap(locate)(found, rows[0], *report.crossings), []
        status = jnp.where(status == 0, stumbled.max(), status)

    if off_grid:
        rows, stumbled = _at_times(program, course, given, rows[0][places], saves[places], crossing)
        earliest = jnp.where(stumbled != 0, saves[places], steps).min()
        steps = jnp.where(status == 0, earliest, steps)
        status = jnp.where(status == 0, stumbled.max(), status)
    elif given.ts is not None:
        inside = sampling.is_within(given.ts, given.t0, given.t1)
        rows = [_unless(inside, x[places]) for x in rows]
        outside = jnp.any(~inside & ~jnp.isnan(given.ts))
        status = jnp.where((status == 0) & outside, Status.NOT_FINITE.code, status)
    else:
        rows = [x[: len(saves)] for x in rows]
    if on_grid and not program.functions.dynamics.autonomous:
        blurred = sampling.time_rounding(given.t0, given.dt, given.last) >= jnp.abs(given.dt)
        status = jnp.where(
            (status == 0) & blurred & (given.dt != 0), Status.STEP_TOO_SMALL.code, status
        )
    rows = [excused(x, status != 0) for x in rows]
    return Result(rows, crossing, status, steps, times.time(report.end.clock), final, report)


def initial_state(program: Program, given: Given) -> Array:
    layout = program.functions.x_layout
    if layout is None:
        return given.mu
    return jnp.concatenate([given.mu, layout.flattened(given.x, program.dtype, "x0")])


def course_of(program: Program, given: Given) -> Course:
    dt = given.t1 - given.t0 if given.dt is None else given.dt
    times, functions = Timetable(given.t0, dt, given.first, given.last), program.functions
    jumps = [] if given.jumps is None else [given.jumps]
    if functions.jumps is not None:
        # They depend on neither the time nor the state.
        _, mu, x, _ = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), functions.jumps.signature)
        white = jnp.zeros(functions.channels, program.dtype)
        declared = partial(evaluated, program.problem(False), functions.jumps)
        jumps.append(declared(given.t0, mu, x, (given.args, white)))
    if jumps:
        times = times.with_jumps(jnp.concatenate(jumps))
    noise = None if given.seed is None else Noise(given.seed, dt, jnp.int32(0))
    return Course(times, list(given.args), given.saves, given.tolerance, noise)


def _simulate(
    program: Program, problem: Problem, start: Start, plan: Plan, progress: Any
) -> Outcome:
    inputs, tree = jax.tree.flatten(start)
    observe = program.functions.observe if problem.observe else None
    saved = observe.shapes if observe else (ShapeDtypeStruct(start.u.value.shape, program.dtype),)
    simulation = Simulation(problem, tree, saved, plan, progress)
    outputs = for_members(simulation, inputs, program.backend, program.functions.obstacle)
    return jax.tree.unflatten(jax.tree.structure(simulation.outline(inputs)), outputs)


def _partial_step(
    program: Program, observes: bool, course: Course, times: Timetable, n: Array, u: Array
) -> Outcome:
    """One step on a timetable of its own, which lies within step n of a course."""
    noise = course.noise and course.noise._replace(shift=n)
    own = Course(times, course.args, jnp.ones(1, jnp.int32), None, noise)
    problem = program.partial_step(observes)
    plan = Plan.for_segments(
        ceil_div(1 if times.jumps is None else len(times.jumps), problem.segment())
    )
    return _simulate(program, problem, Start(Sum(u, jnp.zeros_like(u)), None, own), plan, None)


def _at_times(
    program: Program,
    course: Course,
    given: Given,
    states: Array,
    steps: Array,
    event: Crossing | None,
) -> tuple[list[Array], Array]:
    """The rows at `ts`, each by a partial step from the state before it, and the status of each."""
    t0, dt, ts = given.t0, given.dt, given.ts
    inside = sampling.is_within(ts, *(t0 + n * dt for n in given.saves))
    wanted = inside & jnp.isfinite(states).all(axis=1)
    if event is not None:
        wanted &= ~((ts - event.t) * dt > 0)

    def reach(t: Array, n: Array, u: Array, wanted: Array) -> tuple[list[Array], Array]:
        jumps, start = course.times.jumps, t0 + n * dt
        remainder = jnp.where(wanted, t - start, 0)
        times = Timetable(
            start,
            remainder,
            jnp.int32(0),
            jnp.int32(1),
            None,
            None if jumps is None else jumps - n * dt,
        )
        rows, _, report = _partial_step(program, True, course, times, n, _unless(wanted, u))
        return [_unless(wanted, x[0]) for x in rows], jnp.where(wanted, report.tally.status, 0)

    rows, statuses = jax.vmap(reach)(ts, steps, states, wanted)
    return rows, jnp.where(inside | jnp.isnan(ts), statuses, Status.NOT_FINITE.code)


def _located(
    program: Program,
    course: Course,
    start: Array,
    found: Array,
    u: Array,
    clock: Clock,
    bracket: Bracket,
) -> tuple[Crossing, Array]:
    """The zero within a step that ended at u, by a partial step back, and that one's status."""
    assert program.functions.height is not None
    problem = program.problem(False)
    height: Any = partial(evaluated, problem, program.functions.height)
    # Where there is no zero, harmless numbers take the place of NaN, which would spoil gradients.
    end = jnp.where(found, course.times.time(clock), course.times.t0)
    u, dt = jnp.where(found, u, start), jnp.where(found, bracket.dt, 0)
    n = clock.n - clock.at_node

    def back(fraction: Array) -> tuple[Array, Array, Array]:
        times = Timetable(end, -fraction.astype(dt.dtype) * dt, jnp.int32(0), jnp.int32(1))
        _, state, report = _partial_step(program, False, course, times, n, u)
        return end + times.dt, jnp.where(found, state, u), report.tally.status

    def residual(fraction: Array) -> Array:
        return jnp.where(found, problem.evaluate(height, course, *back(fraction)[:2])[0], fraction)

    ends = jnp.where(found, bracket.after, 0), jnp.where(found, bracket.before, 1)
    t, state, status = back(bracketed_root(residual, *lax.stop_gradient(ends)))
    return Crossing(found, _unless(found, t), _unless(found, state)), jnp.where(found, status, 0)


def _unless(wanted: Array, rows: Array) -> Array:
    """NaN in place of the rows that are not wanted."""
    return jnp.where(jnp.expand_dims(wanted, range(wanted.ndim, rows.ndim)), rows, jnp.nan)
