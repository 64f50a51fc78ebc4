"""The paper's method written the obvious way: dense `einsum`, `jacfwd`, `linalg.solve`, `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import clebschjax as cj
from benchmarks.timing import Call
from benchmarks.workloads import Workload

_GAUSS = 1 / 4 + np.sqrt(3) / 6 * np.array([[0, -1], [1, 0]])
_TOLERANCE, _MOST_ITERATIONS = 1e-14, 20


def newton(workload: Workload, states: np.ndarray, steps: int) -> Call:
    """Gauss–Legendre of order 4 on the canonized system. The lift is not part of the call."""
    lifted = np.concatenate(cj.canonize(workload.model).lift(states), axis=1)
    program = jax.jit(jax.vmap(partial(_final_state, workload.model, steps)))
    # jaxlib spreads a batch of LAPACK calls over the cores, and two threads would deadlock it.
    return partial(program, lifted)


def _final_state(model: cj.systems.Model, steps: int, z: Array) -> Array:
    constants, dt = model.sign * model.algebra.structure_constants, model.dt

    def momentum(z: Array) -> Array:
        return jnp.einsum("ijk,j,k->i", constants, *jnp.split(z, 2))

    def field(z: Array) -> Array:
        by_q, by_p = jnp.split(jax.grad(lambda z: model.hamiltonian(0.0, momentum(z), None))(z), 2)
        return jnp.concatenate([by_p, -by_q])

    def step(_: Array, z: Array) -> Array:
        def residual(slopes: Array) -> Array:
            return slopes - jax.vmap(field)(z + dt * _GAUSS @ slopes.reshape(2, -1)).ravel()

        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            slopes, _, count = state
            change = jnp.linalg.solve(jax.jacfwd(residual)(slopes), residual(slopes))
            return slopes - change, dt * jnp.abs(change).max(), count + 1

        def unconverged(state: tuple[Array, Array, Array]) -> Array:
            return (state[1] > _TOLERANCE * jnp.abs(z).max()) & (state[2] < _MOST_ITERATIONS)

        start = jnp.tile(field(z), 2), jnp.array(jnp.inf), jnp.array(0)
        return z + dt * lax.while_loop(unconverged, iterate, start)[0].reshape(2, -1).mean(axis=0)

    return momentum(lax.fori_loop(0, steps, step, z))
