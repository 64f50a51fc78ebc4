"""diffrax, on all cores, with a sparse vector field and no run-time checks.

An ensemble is laid out in two ways, and the sections report both: "vmap" maps a solve over the
members, and "stacked" solves them as one large system, with the members along the last axis.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.machine import on_threads, shares
from benchmarks.timing import Call
from benchmarks.workloads import Workload

INSTALLED = find_spec("diffrax") is not None
if INSTALLED:
    import diffrax

LAYOUTS = ("vmap", "stacked") if INSTALLED else ()


def tsit5_states(workload: Workload, steps: int, state: Any, ts: Any = None) -> jax.Array:
    """The states at the times `ts`, or else the last one, by fixed steps."""
    # With a checkpoint at every step the gradient recomputes the least.
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps + 1)
    saveat = diffrax.SaveAt(t1=True) if ts is None else diffrax.SaveAt(ts=ts)
    options = {"dt0": workload.dt, "max_steps": steps + 1, "adjoint": adjoint, "saveat": saveat}
    states = _solve(workload, diffrax.Tsit5(), steps, state, **options)
    return states[-1] if ts is None else states


def tsit5(workload: Workload, states: np.ndarray, steps: int) -> dict[str, Call]:
    return {
        f"Tsit5 ({layout})": partial(on_threads, _tsit5(workload, steps, layout), shares(states))
        for layout in LAYOUTS
    }


def tsit5_gradient(workload: Workload, states: np.ndarray, steps: int) -> dict[str, Call]:
    """The gradient of the final Σ|μ|² by the initial states."""

    def call(layout: str) -> Call:
        solve = _tsit5(workload, steps, layout)
        program = jax.jit(jax.grad(lambda states: jnp.sum(solve(states) ** 2)))
        return partial(on_threads, program, shares(states))

    return {f"Tsit5 ({layout})": call(layout) for layout in LAYOUTS}


def dopri8(workload: Workload, states: np.ndarray, steps: int, layout: str, tol: float) -> Call:
    """Adaptive steps, over the time of so many fixed ones."""
    program = _dopri8(workload, steps, layout)
    return partial(on_threads, lambda share: program(share, tol), shares(states))


@cache
def _tsit5(workload: Workload, steps: int, layout: str) -> Callable[..., jax.Array]:
    return jax.jit(partial(_for_members, layout, partial(tsit5_states, workload, steps)))


@cache
def _dopri8(workload: Workload, steps: int, layout: str) -> Callable[..., jax.Array]:
    def solve(tol: jax.Array, state: jax.Array) -> jax.Array:
        controller = diffrax.PIDController(rtol=tol, atol=tol)
        options = {"dt0": workload.dt, "max_steps": 100 * steps, "stepsize_controller": controller}
        return _solve(workload, diffrax.Dopri8(), steps, state, **options)[-1]

    return jax.jit(lambda states, tol: _for_members(layout, partial(solve, tol), states))


def _for_members(layout: str, solve: Callable[..., jax.Array], states: jax.Array) -> jax.Array:
    return jax.vmap(solve)(states) if layout == "vmap" else solve(states.T).T


def _solve(workload: Workload, solver: Any, steps: int, state: jax.Array, **options: Any) -> Any:
    term: Any = diffrax.ODETerm(lambda t, mu, args: jnp.stack(workload.field(mu)))
    end = steps * workload.dt
    return diffrax.diffeqsolve(term, solver, 0.0, end, y0=state, throw=False, **options).ys
