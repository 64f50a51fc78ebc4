"""clebschjax, called as a user would call it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import clebschjax as cj
from benchmarks.timing import Call
from benchmarks.workloads import Workload


def final_states(
    model: Any, states: Any, dt: float | None, steps: int | None, **options: Any
) -> Any:
    mu = cj.solve_ensemble(model, states, dt, steps, save_every=None, throw=False, **options).mu
    # The peers also end in NumPy, where a slice costs nothing.
    return (mu if isinstance(mu, jax.core.Tracer) else np.asarray(mu))[:, -1]


def final_state(model: cj.systems.Model, state: Any, steps: int) -> jax.Array:
    return cj.solve(model, state, model.dt, steps, save_every=None).mu[-1]


def forward(workload: Workload, states: np.ndarray, steps: int, **options: Any) -> Call:
    return lambda: final_states(workload.model, states, workload.dt, steps, **options)


def loss(workload: Workload, steps: int, states: jax.Array) -> jax.Array:
    run = cj.solve_ensemble(
        workload.model, states, workload.dt, steps, save_every=None, throw=False
    )
    return _final_squares(run.mu)


@jax.jit
def _final_squares(mu: jax.Array) -> jax.Array:
    return jnp.sum(mu[:, -1] ** 2)


def gradient(workload: Workload, states: np.ndarray, steps: int) -> Call:
    """The gradient of the final Σ|μ|² by the initial states. The value is computed on the way."""
    return lambda: jax.value_and_grad(loss, argnums=2)(workload, steps, states)[1]
