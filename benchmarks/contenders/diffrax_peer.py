"""diffrax at its best: on all cores, with no run-time checks, and with the ensemble stacked.

A stacked ensemble is one large system, with the members along the last axis.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import clebschjax as cj
from benchmarks.machine import on_threads, shares
from benchmarks.timing import Call
from benchmarks.workloads import Workload, cross

INSTALLED = find_spec("diffrax") is not None
if INSTALLED:
    import diffrax
    import lineax

Field = Callable[[Any, jax.Array, Any], jax.Array]


def sparse_field(workload: Workload) -> Field:
    return lambda t, mu, args: jnp.stack(workload.field(mu))


def mapped_field(system: cj.LiePoissonSystem) -> Field:
    """The system's own vector field, mapped over the members."""
    return jax.vmap(system.vector_field, (None, -1, None), -1)


def tsit5_states(
    field: Field, dt: float, steps: int, state: Any, ts: Any = None, args: Any = None
) -> jax.Array:
    """The states at the times `ts`, or else the last one, by fixed steps."""
    # With a checkpoint at every step the gradient recomputes the least.
    adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=steps + 1)
    saveat = diffrax.SaveAt(t1=True) if ts is None else diffrax.SaveAt(ts=ts)
    options = {"max_steps": steps + 1, "adjoint": adjoint, "saveat": saveat, "args": args}
    states = _solve(diffrax.ODETerm(field), diffrax.Tsit5(), dt, steps, state, **options)
    return states[-1] if ts is None else states


def tsit5(field: Field, dt: float, steps: int, states: np.ndarray) -> Call:
    program = jax.jit(lambda share: tsit5_states(field, dt, steps, share.T).T)
    return partial(on_threads, program, shares(states))


def tsit5_gradient(field: Field, dt: float, steps: int, states: np.ndarray) -> Call:
    """The gradient of the final Σ|μ|² by the initial states."""
    program = jax.jit(jax.grad(lambda share: jnp.sum(tsit5_states(field, dt, steps, share.T) ** 2)))
    return partial(on_threads, program, shares(states))


def dopri8(
    workload: Workload, steps: int, states: np.ndarray, checkpoints: int | None = None
) -> Callable[[float], np.ndarray]:
    """Adaptive steps at some tolerance, over the time of so many fixed ones.

    With room for so many steps as `checkpoints`, it gives the gradient of the final Σ|μ|².
    """

    def final(tol: jax.Array, share: jax.Array) -> jax.Array:
        controller = diffrax.PIDController(rtol=tol, atol=tol)
        options = {"max_steps": checkpoints or 100 * steps, "stepsize_controller": controller}
        if checkpoints:
            options["adjoint"] = diffrax.RecursiveCheckpointAdjoint(checkpoints=checkpoints)
        term = diffrax.ODETerm(sparse_field(workload))
        return _solve(term, diffrax.Dopri8(), workload.dt, steps, share.T, **options)[-1].T

    gradient = jax.grad(lambda tol, share: jnp.sum(final(tol, share) ** 2), argnums=1)
    program, parts = jax.jit(gradient if checkpoints else final), shares(states)
    return lambda tol: on_threads(partial(program, tol), parts)


def heun(magnet: cj.systems.ThermalMagnet, steps: int, states: np.ndarray) -> Call:
    """Thermal spins, with Brownian increments that are drawn as they are needed."""
    values = magnet.parameters
    damping, strength = values["damping"], np.sqrt(2 * values["damping"] * values["temperature"])

    def drift(t: Any, spin: jax.Array, args: Any) -> jax.Array:
        *across, along = values["field"]
        torque = cross(spin, (*across, along + 2 * values["anisotropy"] * spin[2]))
        return jnp.stack(torque) - damping * jnp.stack(cross(spin, torque))

    def diffusion(t: Any, spin: jax.Array, args: Any) -> Any:
        shape = jax.ShapeDtypeStruct(spin.shape, spin.dtype)
        return lineax.FunctionLinearOperator(lambda w: strength * jnp.stack(cross(w, spin)), shape)

    @jax.jit
    def program(part: tuple[jax.Array, jax.Array]) -> jax.Array:
        key, spins = part[0], part[1].T
        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(spins.shape, key))
        terms, options = diffrax.MultiTerm(diffrax.ODETerm(drift), noise), {"max_steps": steps + 1}
        return _solve(
            terms, diffrax.Heun(), magnet.dt, steps, spins, adjoint=diffrax.ForwardMode(), **options
        )[-1].T

    return partial(
        on_threads, program, [(jax.random.key(k), x) for k, x in enumerate(shares(states))]
    )


def _solve(term: Any, solver: Any, dt: float, steps: int, state: jax.Array, **options: Any) -> Any:
    return diffrax.diffeqsolve(term, solver, 0.0, steps * dt, dt, state, throw=False, **options).ys
