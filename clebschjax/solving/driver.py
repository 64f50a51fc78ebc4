"""From checked arguments to a `Solution`, for one run or many, new or resumed."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.sharding import AbstractMesh, Mesh

from clebschjax._arrays import ceil_div
from clebschjax.solving import devices, inputs, sampling
from clebschjax.solving.binding import Bound, Setup, bind
from clebschjax.solving.masking import excused
from clebschjax.solving.memory import require_memory
from clebschjax.solving.mesh_types import replicated, typed_mesh
from clebschjax.solving.operations import Report, Simulation
from clebschjax.solving.primitive import for_members
from clebschjax.solving.problem import Problem
from clebschjax.solving.progress import Bar
from clebschjax.solving.reverse import Plan
from clebschjax.solving.solution import Bookmark, Solution
from clebschjax.solving.status import Status

# An output smaller than this is computed with spare rows, which are then dropped.
_SPARE_BYTES = 2**18


@dataclass(frozen=True)
class Request:
    """The arguments of a run, but for its initial states.

    The run is computed from step `first` to step `last`, and saved from step `begin` on.
    """

    setup: Setup
    t0: Array
    dt: Array
    last: int
    args: Any
    save_every: int | None
    ts: Any
    progress: bool
    args_axis: Any = None
    mesh: Mesh | None = None
    first: int = 0
    begin: int = 0


def simulate(request: Request, states: Array, errors: Array | None = None) -> Solution:
    """Run an ensemble from its states, and the rounding errors that they are owed if any."""
    r, members, dtype = request, len(states), states.dtype
    bound = bind(r.setup, r.args, r.args_axis, members, dtype)
    every = None if r.save_every is None else inputs.static_integer(r.save_every, "save_every")
    if r.ts is not None and every != 1:
        raise ValueError(f"Give ts or save_every, got both (save_every={every}). Drop one.")
    ts = None if r.ts is None else sampling.checked_ts(r.ts, dtype)
    rows = sampling.count_saves(r.begin, r.last, every) if ts is None else len(ts)
    _require_memory(r, bound.problem, members, rows)
    is_mu0 = r.begin == 0 and not r.setup.lifted
    r.setup.method.check(r.setup.system, inputs.concrete(states) if is_mu0 else None)

    start = [states, np.zeros(states.shape, dtype) if errors is None else errors, r.t0, r.dt]
    if ts is None:
        saves = sampling.saved_steps(r.begin, r.last, every)
        saved, report = _launch(r, bound, saves, start)
        ts = jnp.asarray(r.t0 + saves.astype(dtype) * r.dt)
    else:
        saved, report = _at_times(r, bound, ts, start)

    segment = bound.problem.segment
    anchor_step = max(r.first, (r.last - 1) // segment * segment)
    values = bound.saved_tree.unflatten([excused(x, report.status) for x in saved])
    stats = {
        "steps": jnp.maximum(report.reached, 0),
        "sweeps": report.sweeps,
        "newton_iterations": report.newton_iterations,
    }
    bookmark = Bookmark(
        t0=r.t0,
        dt=r.dt,
        steps=np.int32(r.last),
        anchor_step=np.int32(anchor_step),
        anchor=report.anchor,
        anchor_counts=report.anchor_counts,
        final=report.final,
        save_every=every if r.ts is None else 0,
    )
    mu, values = (values, None) if r.setup.save_fn is None else (None, values)
    return Solution(ts, mu, report.status, stats, r.setup.method, values, None, None, bookmark)


@jax.jit
def only_member(solution: Solution) -> Solution:
    """An ensemble of one as a single run."""
    return map_members(lambda x: x[0], solution)


def map_members(function: Any, solution: Solution) -> Solution:
    """Apply a function to every array of a solution that has an axis of members."""
    bookmark = solution._bookmark
    own = {name: function(getattr(bookmark, name)) for name in ("anchor", "anchor_counts", "final")}
    mapped = jax.tree.map(function, replace(solution, ts=None, _bookmark=None))  # type: ignore[arg-type]
    return replace(mapped, ts=solution.ts, _bookmark=replace(bookmark, **own))


def _require_memory(request: Request, problem: Problem, members: int, rows: int) -> None:
    used = jax.local_devices()[:1] if request.mesh is None else list(request.mesh.devices.flat)
    if request.ts is None:
        require_memory(members * problem.row_bytes, rows, request.last - request.begin, used)
    else:
        state_bytes = problem.state.size * problem.state.dtype.itemsize
        require_memory(members * (problem.row_bytes + state_bytes), rows, None, used)


def _launch(
    request: Request, bound: Bound, saves: Any, start: list[Any]
) -> tuple[list[Array], Report]:
    """The saved rows and the report. `start` is μ, its error, t0 and dt."""
    arrays, rows = [*start, *bound.arrays], len(saves)
    shared = (False, False, *(time.ndim == 0 for time in start[2:]), *bound.shared)
    ends = np.array([request.first, request.last], np.int32)
    if any(isinstance(x, Tracer) for x in [saves, *arrays]):
        plan = Plan.for_segments(ceil_div(request.last - request.first, bound.problem.segment))
        schedule: Any = jnp.concatenate([ends, saves])
    else:
        # No transformation is under way, so runs of many lengths can share one program.
        plan = Plan.for_segments(1)
        spare = max(_SPARE_BYTES // (len(start[0]) * bound.problem.row_bytes) - rows, 0)
        schedule = np.concatenate([ends, saves, np.full(spare, request.last + 1, np.int32)])
    bar = Bar(len(start[0])) if request.progress else None
    operation = Simulation(bound.problem, len(schedule) - 2, plan, bar)
    if request.mesh is None:
        outputs = for_members(operation, schedule, arrays, shared)
    elif (typed := typed_mesh(arrays)) is not None:
        outputs = _sharded(operation, shared, typed)(schedule, *arrays)
    else:
        placed = devices.placed(request.mesh, [schedule, *arrays], (True, *shared))
        outputs = _sharded(operation, shared, request.mesh)(*placed)
    count = len(bound.problem.observed)
    report = Report(*outputs[count:])
    if bar is not None:
        jax.debug.callback(bar.close, report.status.sum())
    return [x if x.shape[1] == rows else x[:, :rows] for x in outputs[:count]], report


@lru_cache(maxsize=64)
def _sharded(operation: Simulation, shared: tuple[bool, ...], mesh: Mesh | AbstractMesh) -> Any:
    def on_device(schedule: Array, *arrays: Array) -> list[Array]:
        return for_members(operation, schedule, arrays, shared)

    return jax.jit(partial(devices.on_mesh, on_device, mesh, (True, *shared)))


def _at_times(
    request: Request, bound: Bound, ts: Array, start: list[Any]
) -> tuple[list[Array], Report]:
    """Save the step before each time, then reach them all by one partial step of an ensemble."""
    r, members = request, len(start[0])
    grid = sampling.off_grid(ts, r.t0, r.dt, r.begin, r.last)
    plain = bind(replace(r.setup, save_fn=None), r.args, r.args_axis, members, ts.dtype)
    (states,), report = jax.tree.map(replicated, _launch(r, plain, grid.steps, start))

    states = states[:, grid.rows].reshape(members * len(ts), -1)
    times = [jnp.tile(x, members) for x in (grid.starts, grid.remainders)]
    arrays = [
        x if shared else jnp.repeat(replicated(x), len(ts), axis=0)
        for x, shared in zip(bound.arrays, bound.shared, strict=True)
    ]
    saved, partial_steps = _launch(
        replace(r, first=0, last=1, progress=False),
        bound._replace(arrays=arrays),
        np.ones(1, np.int32),
        [states, jnp.zeros_like(states), *times],
    )
    *saved, statuses = map(replicated, [*saved, partial_steps.status])
    statuses = statuses.reshape(members, -1)
    stumbled = (report.status == Status.SUCCESS) & statuses.any(axis=1)
    earliest = jnp.where(statuses == Status.SUCCESS, r.last, grid.steps[grid.rows]).min(axis=1)
    report = report._replace(
        status=jnp.where(stumbled, statuses.max(axis=1), report.status),
        reached=jnp.where(stumbled, earliest, report.reached),
    )
    return [x.reshape(members, len(ts), *x.shape[2:]) for x in saved], report
