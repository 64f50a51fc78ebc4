"""From a request to a `Solution`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.settings import own_settings
from clebschjax.methods.stepper import Tolerance
from clebschjax.results.solution import SAVED, Bookmark, Record, Solution, Stop, raise_if_failed
from clebschjax.solving.checks.energy import lost_energy, warn_of_lost_energy
from clebschjax.solving.checks.inputs import concrete
from clebschjax.solving.checks.timing import require_resolved_run
from clebschjax.solving.driver import Result, run_member
from clebschjax.solving.launch import launch
from clebschjax.solving.request import Arguments, Request
from clebschjax.tracing.program import Program
from clebschjax.transforms.simulation import Anchor


def simulate(request: Request) -> Solution:
    """Run a request. What the members share is not repeated for each."""
    program, given = request.program, request.given
    solution, lost = launch(_solution, request)
    with own_settings():
        warn_of_lost_energy(lost)
    mark, anchor_step = solution._bookmark, given.last
    if mark.velocity is None:
        segment = program.problem.segment()
        anchor_step = given.last - 1 - (given.last - 1 - given.first) % segment
    with own_settings():
        dt = given.t1 - given.t0 if given.dt is None else given.dt
        ts = _saved_times(program, given)
    control = None
    if given.tolerance is not None:
        # A setting that has a default is left out unless it is given, as older files have it.
        settings = given.tolerance._asdict().items()
        control = {k: x for k, x in settings if x is not None or k not in Tolerance._field_defaults}
        control |= {**mark.control, "t1": given.t1}
        if not program.dynamics.autonomous:
            require_resolved_run(
                given.t0, control["time"], given.tolerance, solution.stats["steps"]
            )
    carried = {"jumps": given.jumps, "timed": given.timed, **mark.carried}
    carried = {name: x for name, x in carried.items() if x is not None}
    every = 0 if given.ts is not None else request.save_every if control is None else None
    shared = {"t0": given.t0, "dt": dt, "steps": given.last, "anchor_step": np.int32(anchor_step)}
    return replace(
        solution,
        ts=ts,
        _bookmark=replace(
            mark, **shared, save_every=every, control=control, carried=carried or None
        ),
    )


def finished(solution: Solution, throw: bool) -> Solution:
    if throw:
        mark, steps = solution._bookmark, solution.stats["steps"]

        def time() -> Any:
            return mark.t0 + steps * mark.dt if mark.control is None else mark.control["time"]

        raise_if_failed(solution, steps, time)
    return solution


def states(program: Program, u: Array) -> tuple[Array, Any]:
    """μ and x, from whole states along the last axis."""
    mu, x = program.dynamics.split(u)
    layout = program.x_layout
    return mu, None if layout is None or x is None else layout.rebuilt(x)


def _solution(program: Program, given: Arguments) -> tuple[Solution, Array | None]:
    """That of one member, without what members may share, and any energy that it has lost."""
    result = run_member(program, given)
    saved: dict[str, Any] = dict.fromkeys(["ts", *SAVED])
    if program.problem.observe is not None:
        saved["values"] = program.saved_tree.unflatten(result.rows)
    elif program.dynamics.lifted:
        saved["q"], saved["p"] = jnp.split(result.rows[0], 2, axis=-1)
        saved["mu"] = jax.vmap(program.dynamics.unlifted)(result.rows[0])
    else:
        saved["mu"], saved["x"] = states(program, result.rows[0])
    statistics = result.report.statistics
    stats = {name: getattr(statistics, name) for name in ("sweeps", "newton_iterations")}
    stats["steps"] = result.steps
    if given.tolerance is not None:
        stats["rejected"] = statistics.rejected
    listed = result.events[: program.listed]
    solution = Solution(
        status=result.status,
        stats=stats,
        method=program.problem.method,
        _bookmark=_bookmark(program, given, result),
        event=_stop(program, result) if result.events else None,
        events=tuple(Record(count, t, *states(program, u)) for count, t, u in listed),
        **saved,
    )
    return solution, lost_energy(program, given, result)


def _stop(program: Program, result: Result) -> Stop:
    """The first firing of whichever event has stopped the run."""
    t, u = (jnp.full_like(x[0], jnp.nan) for x in result.events[0][1:])
    for rule, found in zip(program.problem.events, result.events, strict=True):
        if rule.stops:
            t, u = (jnp.where(found.count > 0, *x) for x in [(found.t[0], t), (found.u[0], u)])
    return Stop(result.report.statistics.stopped, t, *states(program, u))


def _bookmark(program: Program, given: Arguments, result: Result) -> Bookmark:
    report, (final, time) = result.report, jax.lax.stop_gradient((result.final, result.time))
    u, memory, work, counts = report.anchor or Anchor.at(report.end, report.statistics)
    control = given.tolerance and {"reach": memory.next_dt, "time": time}
    carried = {"levels": memory.levels, "sides": memory.sides, "counts": counts}
    extras = report.velocity, states(program, final)[1], given.seed, control, carried
    return Bookmark(None, None, None, None, jnp.stack(u), work, final, None, *extras)


def _saved_times(program: Program, given: Arguments) -> Array:
    """They have the precision of the state, unless that is known not to tell them apart."""
    times = given.t0, given.dt, given.t1, given.ts
    xp = np if all(isinstance(x, np.ndarray | None) for x in times) else jnp
    if given.ts is not None:
        ts = given.ts
    elif given.dt is None:
        ts = xp.stack(xp.broadcast_arrays(given.t0, given.t1), axis=-1)
    else:
        ts = given.t0 + given.saves.astype(given.dt.dtype) * given.dt
    if ts.dtype != program.dynamics.dtype:
        known = concrete(jax.lax.stop_gradient(ts) if xp is jnp else ts)
        if known is None or not _blurs(known, program.dynamics.dtype):
            ts = ts.astype(program.dynamics.dtype)
    return jax.device_put(ts) if xp is np else jnp.asarray(ts)


def _blurs(ts: np.ndarray, dtype: np.dtype) -> bool:
    """Whether rounding moves some time by a hundredth of the distance to its neighbour."""
    moved, gaps = np.abs(ts.astype(dtype) - ts), np.abs(np.diff(ts))
    worst = np.maximum(moved[..., 1:], moved[..., :-1])
    return bool((100 * worst > np.where(gaps > 0, gaps, np.inf)).any())
