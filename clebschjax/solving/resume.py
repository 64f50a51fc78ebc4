"""Continuing a run."""

import os
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from clebschjax._settings import own_settings
from clebschjax._unstable import Tracer
from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.geometry.system import StateFunction
from clebschjax.results.joining import joined
from clebschjax.results.solution import Solution
from clebschjax.results.storage import load
from clebschjax.solving import inputs
from clebschjax.solving.assembly import finished, simulate
from clebschjax.solving.continuity import require_same_run
from clebschjax.solving.request import Options, Past, member_seeds, prepare
from clebschjax.solving.solve import stopping
from clebschjax.solving.timing import Timing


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
) -> Solution:
    """Go on with a run, and return the whole of it as it would be had it never stopped.

    The step or the tolerances, the method, `save_every` and the noise come from the solution. The
    system, `args`, `save_fn` and `stop` must be those of the first call, which is checked at the
    run's end. To go on with others, start a new run from `solution.mu[-1]`. Members that failed or
    met their event stay as they are. The other arguments are those of `solve_ensemble`.

    Args:
        system: The system that was solved.
        solution: The result of a run, or the file that `save` wrote it to.
        steps: How many more steps to take.
        t1: In place of `steps`, the new end of a run with error control.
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
    inputs.require_system(system)
    past = solution if isinstance(solution, Solution) else load(solution)
    _require_continuable(system, past, {"ts": ts, "save_fn": save_fn, "stop": stop, "t1": t1})
    mark, members = past._bookmark, len(past.status) if np.ndim(past.status) else None
    if key is not None and not np.array_equal(
        member_seeds(inputs.checked_key(key, members), members), mark.seed
    ):
        raise ValueError("key is not the one that the run was made with. Leave it out.")
    asked = Timing(steps=steps, t1=t1, rtol=rtol, atol=atol, max_steps=max_steps, jumps=jumps)
    timing = _onward_timing(past, asked, ts, members)

    with own_settings():
        going = np.asarray(past.success) & ~np.asarray(past.event.occurred if past.event else False)
        anchor = np.where(going[..., None, None], mark.anchor, np.nan)
        size = anchor.shape[-1] - _size_of_x(past)
        mu, x = anchor[..., 0, :size], _x_at_anchor(system, past, x0, anchor[..., 0, size:])
    # On equal steps the jumps of signals were not looked for, or there are none.
    brought = Past(
        anchor[..., 1, :],
        mark.seed,
        mark.control and mark.control["reach"],
        mark.velocity is not None,
    )
    options = Options(
        args, args_axis, past.method, x, None, save_fn, stopping(stop), backend, progress, mesh
    )
    request = prepare(system, mu, timing, replace(options, lifted=past.q is not None, past=brought))
    onward = simulate(request, timing.save_every)
    with own_settings():
        require_same_run(past, onward, request, going)
        return finished(joined(past, onward, going), throw)


def _require_continuable(system: System, past: Solution, given: dict[str, Any]) -> None:
    mark = past._bookmark
    if any(isinstance(x, Tracer) for x in jax.tree.leaves(past)) or np.ndim(mark.steps):
        raise TypeError(
            "resume takes the result of solve, solve_ensemble or solve_canonical, got one from "
            "inside jit or grad, or from vmap. Start a new run from its last state."
        )
    entries, dim = (
        mark.final.shape[-1] - _size_of_x(past),
        system.algebra.dim * (1 + (past.q is not None)),
    )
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
    given = given | {
        "x0": system if isinstance(system, CoupledSystem) else None,
        "noise": system.noise,
    }
    had = {"ts": mark.save_every == 0, "save_fn": past.mu is None, "stop": past.event is not None}
    had |= {
        "t1": mark.control is not None,
        "x0": mark.x is not None,
        "noise": mark.seed is not None,
    }
    for name, was in had.items():
        if was != (given[name] is not None):
            raise ValueError(
                f"The run was made {'with' if was else 'without'} {name}, so resume it likewise."
            )


def _onward_timing(past: Solution, asked: Timing, ts: Any, members: int | None) -> Timing:
    """The times from the anchor on. The first that is saved is the end of the past."""
    mark, control = past._bookmark, past._bookmark.control
    dtype = jax.dtypes.canonicalize_dtype(np.asarray(mark.dt).dtype)
    if control is None:
        done, t0, dt = int(mark.steps), np.asarray(mark.t0), np.asarray(mark.dt)
        timing, end = (
            replace(asked, t0=t0, dt=dt, first=int(mark.anchor_step), begin=done),
            t0 + done * dt,
        )
    else:
        kept = {
            name: control[name]
            for name in ("rtol", "atol", "max_steps")
            if getattr(asked, name) is None
        }
        timing, end = replace(asked, t0=control["t1"], **kept), np.asarray(control["t1"])
        if ((inputs.floats(asked.t1, "t1") - end) * np.asarray(mark.dt) < 0).any():
            raise ValueError(f"t1 must lie beyond the end of the run, {end}, got {asked.t1}.")
    if ts is not None:
        more = np.asarray(inputs.checked_times(ts, "ts", dtype, members))
        shape = np.broadcast_shapes(np.shape(end), more.shape[:-1])
        parts = (
            np.broadcast_to(end, shape)[..., None],
            np.broadcast_to(more, (*shape, more.shape[-1])),
        )
        ts = np.concatenate(parts, axis=-1)
    return replace(timing, ts=ts, save_every=1 if ts is not None else mark.save_every, dtype=dtype)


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
