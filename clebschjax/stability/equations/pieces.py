"""Runs over the pieces of a periodic orbit, with their Jacobians."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.solving.solve import solve
from clebschjax.stability.leaves.field import BalancedField

PIECES = 16
"""An orbit with a multiplier of 1e16 then magnifies an error only tenfold within each."""
_MAX_STEPS = 2000  # Of a piece. It ends the runs of a guess that has strayed to a singularity.


def run_error(field: BalancedField) -> float:
    """The relative error of a piece: ten times its `rtol` in float64, or that of F."""
    return max(4 * field.noise, 1e-12)


@jax.jit
def ends_and_jacobians(field: BalancedField, starts: Array, times: Array) -> tuple[Array, Array]:
    """Where each state is after its time, or NaN, and the derivative of that by the state."""

    def one(u: Array, time: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda u: (_end(field, u, time),) * 2, has_aux=True)(u)[::-1]

    return jax.vmap(one)(starts, times)


def ends(field: BalancedField, starts: Array, times: Array) -> Array:
    """As `ends_and_jacobians`, without those."""
    return jax.vmap(lambda u, time: _end(field, u, time))(starts, times)


def _end(field: BalancedField, u: Array, time: Array) -> Array:
    mu, x = field.basis.original(u[: field.dim]), field.layout and _leaves(field, u[field.dim :])
    rtol = max(1e-13, 16 * field.eps)  # Much less would be lost in the rounding of a step.
    run = solve(_system(field), mu, t1=time, rtol=rtol, x0=x, max_steps=_MAX_STEPS, throw=False)
    return jnp.concatenate([field.basis.state(run.mu[-1]), *(leaf[-1] for leaf in run.x or ())])


def _system(field: BalancedField) -> System:
    """The user's system again, from its traced functions, with x as a tuple of vectors."""
    dynamics = field.dynamics

    def called(function: Any) -> Any:
        if function is None:
            return None
        if not dynamics.groups:
            return lambda t, mu, args: field.call(function, mu, None)
        return lambda t, mu, x, args: field.call(function, mu, jnp.concatenate(x))

    def energy(t: Array, mu: Array, *rest: Any) -> Array:
        return called(field.hamiltonian)(t, mu, *rest)[0]

    def rates(t: Array, mu: Array, x: Any, args: None) -> tuple[Array, ...]:
        return _leaves(field, called(dynamics.rates)(t, mu, x, args))

    if dynamics.groups:
        return CoupledSystem(dynamics.algebra, energy, dynamics.sign, rates, called(dynamics.force))
    return LiePoissonSystem(dynamics.algebra, energy, dynamics.sign, called(dynamics.force))


def _leaves(field: BalancedField, x: Array) -> tuple[Array, ...]:
    return tuple(jnp.split(x, np.cumsum(field.dynamics.groups)[:-1]))
