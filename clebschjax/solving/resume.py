"""Continuing a run."""

import os
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from clebschjax.geometry.system import LiePoissonSystem, StateFunction
from clebschjax.solving import inputs, sampling
from clebschjax.solving.devices import chosen_mesh
from clebschjax.solving.driver import Request, map_members, only_member, simulate
from clebschjax.solving.solution import Solution
from clebschjax.solving.solve import finished, projected
from clebschjax.solving.storage import load


def resume(
    system: LiePoissonSystem,
    solution: Solution | str | os.PathLike[str],
    steps: int,
    *,
    args: Any = None,
    args_axis: Any = None,
    throw: bool = True,
    ts: Any = None,
    save_fn: StateFunction | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Solution:
    """Take more steps, and return the whole run as it would be had it never stopped.

    The step, the method and `save_every` come from the solution. The system, `args` and `save_fn`
    must be those of the first call, which is checked by repeating its last few steps. To go on
    with others, start a new run from `solution.mu[-1]`. Members that failed stay as they are.

    Args:
        system: The system that was solved.
        solution: The result of a run, or the file that `save` wrote it to.
        steps: How many more steps to take.
        ts: Further times to save at, if and only if the first call was given `ts`.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> whole = cj.solve(body, body.example_state, dt=0.1, steps=300, save_every=None)
        >>> part = cj.solve(body, body.example_state, dt=0.1, steps=200, save_every=None)
        >>> np.array_equal(cj.resume(body, part, steps=100).mu, whole.mu)
        True
    """
    past = solution if isinstance(solution, Solution) else load(solution)
    setup = replace(inputs.checked_setup(system, past.method, save_fn), lifted=past.q is not None)
    _require_continuable(past, system.algebra.dim * (1 + setup.lifted), ts, save_fn)
    single = np.ndim(past.status) == 0
    past = map_members(lambda x: x[None], past) if single else past
    mark, done = past._bookmark, int(past._bookmark.steps)

    t0, dt = jnp.asarray(mark.t0), jnp.asarray(mark.dt)
    if ts is not None:
        ts = jnp.append(t0 + done * dt, sampling.checked_ts(ts, dt.dtype))
    last = done + inputs.checked_steps(steps, done)
    every = 1 if mark.save_every == 0 else mark.save_every
    request = Request(setup, t0, dt, last, args, every, ts, progress, args_axis)
    request = replace(request, first=int(mark.anchor_step), begin=done)
    if not single:
        request = replace(request, mesh=chosen_mesh(mesh))
    anchor = jnp.where(past.success[:, None, None], mark.anchor, jnp.nan)
    onward = simulate(request, anchor[:, 0], anchor[:, 1])

    _require_same_run(past, onward, request)
    whole = _joined(past, projected(system, onward) if setup.lifted else onward)
    return finished(only_member(whole) if single else whole, throw)


def _require_continuable(past: Solution, dim: int, ts: Any, save_fn: Any) -> None:
    mark = past._bookmark
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(past)) or np.ndim(mark.steps):
        raise TypeError(
            "resume takes the result of solve, solve_ensemble or solve_canonical, got one from "
            "inside jit or grad, or from vmap. Start a new run from its last state."
        )
    if mark.final.shape[-1] != dim:
        raise ValueError(
            f"The solution's states have {mark.final.shape[-1]} entries, and the system's {dim}. "
            "Pass the system that was solved."
        )
    if jax.dtypes.canonicalize_dtype(mark.final.dtype) != mark.final.dtype:
        raise ValueError(
            "The solution is in float64, but JAX's 64-bit mode is off. "
            "Turn it on with jax.config.update('jax_enable_x64', True)."
        )
    for name, was, now in ("ts", mark.save_every == 0, ts), ("save_fn", past.mu is None, save_fn):
        if was != (now is not None):
            raise ValueError(
                f"The run was made {'with' if was else 'without'} {name}, so resume it likewise."
            )


def _require_same_run(past: Solution, onward: Solution, request: Request) -> None:
    """The repeated steps must lead back to where the run stopped."""
    expected, found, save_fn = past._bookmark.final, onward.mu, request.setup.save_fn
    if save_fn is not None:
        mapped = jax.vmap(save_fn, (None, 0, request.args_axis))
        expected, found = mapped(onward.ts[0], expected, request.args), onward.values
    for old, new in zip(
        *jax.device_get(list(map(jax.tree.leaves, (expected, found)))), strict=True
    ):
        old, new = (x[np.asarray(past.success)].astype(new.dtype) for x in (old, new[:, 0]))
        # Another machine or version may round differently.
        tolerance = np.sqrt(np.finfo(new.dtype).eps) * np.abs(old).max(initial=0)
        if not np.allclose(new, old, rtol=0, atol=tolerance, equal_nan=True):
            raise ValueError(
                "Repeating the run's last steps does not lead to its last state, so the system or "
                "args differ from those it was made with. Pass the same ones, or start a new run "
                "from solution.mu[-1] with t0=solution.ts[-1]."
            )


def _joined(past: Solution, onward: Solution) -> Solution:
    """The first row of `onward` repeats the end of `past`, which an unbroken run may not save."""
    mark = past._bookmark
    keeps_end = mark.save_every == 0 or (mark.save_every and mark.steps % mark.save_every == 0)
    end = None if keeps_end else -1

    def rows(name: str) -> Any:
        (new, tree), old = jax.tree.flatten(getattr(onward, name)), getattr(past, name)
        pairs = zip(jax.tree.leaves(old), new, strict=True)
        return jax.tree.unflatten(
            tree, [jnp.concatenate([a[:, :end], b[:, 1:]], axis=1) for a, b in pairs]
        )

    stats = dict(onward.stats)
    for column, name in enumerate(("sweeps", "newton_iterations")):
        stats[name] += mark.anchor_counts[:, column]
    counts = mark.anchor_counts + onward._bookmark.anchor_counts
    return replace(
        onward,
        ts=jnp.concatenate([past.ts[:end], onward.ts[1:]]),
        status=jnp.where(past.success, onward.status, past.status),
        stats={name: jnp.where(past.success, stats[name], past.stats[name]) for name in stats},
        _bookmark=replace(onward._bookmark, anchor_counts=counts),
        **{name: rows(name) for name in ("mu", "values", "q", "p")},
    )
