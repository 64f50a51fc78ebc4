"""Continuing a run."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from clebschjax.core.settings import own_settings
from clebschjax.core.status import Status
from clebschjax.core.unstable import Tracer
from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.geometry.system import StateFunction
from clebschjax.methods.stepper import Tolerance
from clebschjax.results.joining import filled_in, joined
from clebschjax.results.solution import Solution
from clebschjax.results.storage import load
from clebschjax.solving.assembly import finished, simulate
from clebschjax.solving.checks import inputs
from clebschjax.solving.checks.continuity import require_same_jumps, require_same_run
from clebschjax.solving.events import DEFAULT_MAX_EVENTS, Event, Timer, watched
from clebschjax.solving.options import Options, Past
from clebschjax.solving.request import member_seeds, prepare
from clebschjax.stepping.state import Memory


def resume(
    system: System,
    solution: Solution | str | os.PathLike[str],
    steps: int | None = None,
    *,
    args: Any = None,
    args_axis: Any = None,
    throw: bool = True,
    ts: Any = None,
    save_fn: StateFunction | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    t1: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    stop: StateFunction | None = None,
    jumps: Any = None,
    x0: Any = None,
    key: Array | None = None,
    backend: str = "auto",
    max_dt: ArrayLike | None = None,
    events: Sequence[Event | Timer] = (),
    max_events: int | None = None,
) -> Solution:
    """Go on with a run, and return the whole of it as it would be had it never stopped.

    The step or the tolerances, the method, `save_every` and the noise come from the solution. The
    system, `args`, `save_fn`, `stop`, `events` and `jumps` must be those of the first call, which
    is checked. To go on with others, start a new run from `solution.mu[-1]`. Members that failed or
    were stopped stay as they are. The other arguments are those of `solve_ensemble`.

    Args:
        system: The system that was solved.
        solution: The result of a run, or the file that `save` wrote it to.
        steps: How many more steps to take.
        t1: In place of `steps`, the new end of a run with error control.
        max_steps: If it is larger than before, members that ran out of steps go on. Without `t1`
            and `ts` they only finish the run.
        ts: Further times to save at, if and only if the first call was given `ts`.
        x0: The x0 of the first call, if it had containers that a file turns into tuples.
        key: It is not needed, and is checked against the run's if it is given.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> whole = cj.solve(body, body.example_state, dt=0.1, steps=300, save_every=None)
        >>> part = cj.solve(body, body.example_state, dt=0.1, steps=200, save_every=None)
        >>> np.array_equal(cj.resume(body, part, steps=100).mu, whole.mu)
        True
    """
    options = Options.of(locals(), key=None)
    inputs.require_system(system)
    past = solution if isinstance(solution, Solution) else load(solution)
    mark, members = past._bookmark, len(past.status) if np.ndim(past.status) else None
    _require_continuable(system, past)
    options = replace(options, method=past.method, max_events=_capacity(past, max_events))
    stalled = _stalled(past, max_steps)
    only_finishes = stalled.any() and ts is None
    only_finishes = only_finishes and (t1 is None or np.all(t1 == mark.control["t1"]))
    given = {"save_fn": save_fn, "stop": stop} | ({} if only_finishes else {"ts": ts, "t1": t1})
    _require_alike(system, past, given, len(watched(events, options.max_events)))
    if key is not None and not np.array_equal(
        member_seeds(inputs.checked_key(key, members), members), mark.seed
    ):
        raise ValueError("key is not the one that the run was made with. Leave it out.")

    if stalled.any():
        remaining, missing = _remaining(past, options, stalled)
        # Where they stand takes the place of the end that they did not reach.
        reached = replace(past, _bookmark=replace(mark, final=mark.anchor[..., 0, :]))
        onward = _continued(system, reached, remaining, stalled)
        with own_settings():
            past = filled_in(past, onward, stalled, missing)
    if not only_finishes:
        with own_settings():
            stopped = np.asarray(past.event.occurred if past.event else False)
            going = np.asarray(past.success) & ~stopped
        onward = _continued(system, past, _onward(past, options, members), going)
        with own_settings():
            past = joined(past, onward, going)
    return finished(past, throw)


def _continued(system: System, past: Solution, options: Options, going: np.ndarray) -> Solution:
    """The run from the anchor on, of the members that are going."""
    mark, carried = past._bookmark, past._bookmark.carried or {}
    with own_settings():
        anchor = np.where(going[..., None, None], mark.anchor, np.nan)
        size = anchor.shape[-1] - _size_of_x(past)
        mu, x = anchor[..., 0, :size], _x_at_anchor(system, past, options.x0, anchor[..., 0, size:])
    brought = Past(
        anchor[..., 1, :],
        Memory(mark.control and mark.control["reach"], carried.get("levels"), carried.get("sides")),
        mark.seed,
        carried.get("timed", False),
        # On equal steps the jumps of signals were not looked for, or there are none.
        splits=mark.velocity is not None,
        first=0 if mark.control else int(mark.anchor_step),
        begin=0 if mark.control else int(mark.steps),
        time_type=_time_type(past),
    )
    options = replace(options, x0=x, lifted=past.q is not None, past=brought)
    request = prepare(system, mu, options)
    require_same_jumps(past, request, going)
    onward = simulate(request)
    with own_settings():
        require_same_run(past, onward, request, going)
    return onward


def _capacity(past: Solution, max_events: int | None) -> int:
    capacity = past.events[0].t.shape[-1] if past.events else DEFAULT_MAX_EVENTS
    if past.events and max_events not in (None, capacity):
        raise ValueError(f"The run has max_events={capacity}, got {max_events}. Leave it out.")
    return capacity


def _stalled(past: Solution, max_steps: int | None) -> np.ndarray:
    """The members that ran out of steps, if they now get more."""
    mark, spent = past._bookmark, np.asarray(past.status) == Status.MAX_STEPS
    if mark.control is None or max_steps is None:
        return np.zeros_like(spent)
    gets_more = inputs.checked_steps(max_steps, name="max_steps") > mark.control["max_steps"]
    return np.asarray(spent & np.asarray(gets_more) & np.isfinite(mark.anchor).all(axis=(-2, -1)))


def _require_continuable(system: System, past: Solution) -> None:
    mark = past._bookmark
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(past)) or np.ndim(mark.steps):
        raise TypeError(
            "resume takes the result of solve, solve_ensemble or solve_canonical, got one from "
            "inside jit or grad, or from vmap. Start a new run from its last state."
        )
    entries = mark.final.shape[-1] - _size_of_x(past)
    dim = system.algebra.dim * (1 + (past.q is not None))
    if entries != dim:
        raise ValueError(
            f"The solution's states have {entries} entries, and the system's {dim}. "
            "Pass the system that was solved."
        )
    if jax.dtypes.canonicalize_dtype(mark.final.dtype) != mark.final.dtype:
        raise ValueError(
            "The solution is in float64, but JAX's 64-bit mode is off. "
            "Turn it on with jax.config.update('jax_enable_x64', True)."
        )


def _require_alike(system: System, past: Solution, given: dict[str, Any], events: int) -> None:
    """The run must be given the same kinds of argument again, and as many events."""
    mark = past._bookmark
    if events != len(past.events):
        raise ValueError(
            f"The run was made with {len(past.events)} events, got {events}. Pass the same events=."
        )
    stops = np.shape(mark.carried["sides"])[-1] > events if events else past.event is not None
    x0 = system if isinstance(system, CoupledSystem) else None
    given = given | {"x0": x0, "noise": system.noise}
    had = {"ts": mark.save_every == 0, "save_fn": past.mu is None, "stop": stops}
    had |= {"t1": bool(mark.control), "x0": mark.x is not None, "noise": mark.seed is not None}
    for name, value in given.items():
        if (was := had[name]) != (value is not None):
            raise ValueError(
                f"The run was made {'with' if was else 'without'} {name}, so resume it likewise."
            )


def _time_type(past: Solution) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.asarray(past._bookmark.dt).dtype)


def _onward(past: Solution, asked: Options, members: int | None) -> Options:
    """The options from the anchor on. The first time that is saved is the end of the past."""
    mark, control, ts = past._bookmark, past._bookmark.control, asked.ts
    if control is None:
        t0, dt = np.asarray(mark.t0), np.asarray(mark.dt)
        options, end = replace(asked, t0=t0, dt=dt), t0 + int(mark.steps) * dt
    else:
        options, end = _with_tolerance(asked, control, control["t1"]), np.asarray(control["t1"])
        if ((inputs.floats(asked.t1, "t1") - end) * np.asarray(mark.dt) < 0).any():
            raise ValueError(f"t1 must lie beyond the end of the run, {end}, got {asked.t1}.")
    if ts is not None:
        more = np.asarray(inputs.checked_times(ts, "ts", _time_type(past), members))
        shape = np.broadcast_shapes(np.shape(end), more.shape[:-1])
        more = np.broadcast_to(more, (*shape, more.shape[-1]))
        ts = np.concatenate([np.broadcast_to(end, shape)[..., None], more], axis=-1)
    return replace(options, ts=ts, save_every=1 if ts is not None else mark.save_every)


def _remaining(past: Solution, asked: Options, stalled: np.ndarray) -> tuple[Options, np.ndarray]:
    """The options from where members stalled to the run's end, and the rows that they lack."""
    mark, control = past._bookmark, past._bookmark.control
    t1, ts = np.asarray(control["t1"]), np.asarray(past.ts)
    t0 = np.where(stalled, control["time"], t1)
    missing = stalled[..., None] & ((ts - t0[..., None]) * np.asarray(mark.dt)[..., None] > 0)
    ends = np.sort(np.broadcast_arrays(t0, t1), axis=0)[..., None]
    ts = np.where(missing, np.clip(ts, *ends), t1[..., None])
    return replace(_with_tolerance(asked, control, t0), t1=t1, ts=ts), missing


def _with_tolerance(asked: Options, control: dict[str, Any], t0: Any) -> Options:
    """Error control from some time on, with the run's own settings where no others are given."""
    kept: dict[str, Any] = {
        x: control.get(x) for x in Tolerance._fields if getattr(asked, x) is None
    }
    return replace(asked, t0=t0, **kept)


def _size_of_x(past: Solution) -> int:
    leaves, members = jax.tree.leaves(past._bookmark.x), np.size(past.status)
    return sum(np.size(x) * (1 + np.iscomplexobj(x)) for x in leaves) // members


def _x_at_anchor(system: System, past: Solution, x0: Any, vectors: np.ndarray) -> Any:
    """x in the containers that the system expects. A member that is not going gets zeros."""
    if not isinstance(system, CoupledSystem):
        return None
    members = len(past.status) if np.ndim(past.status) else None
    if x0 is None and system.default_x0 is None:
        x0 = jax.tree.map(np.zeros_like, past._bookmark.x)
    layout = inputs.checked_x(system, x0, members)[0]
    if layout is None or sum(layout.groups) != vectors.shape[-1]:
        raise ValueError(
            "The system's x has another size than the solution's. Pass the system that was solved."
        )
    return layout.rebuilt(jnp.asarray(np.nan_to_num(vectors)))
