"""The local error of a Gauss–Legendre step, by comparison with a step of higher order.

The other step is Lobatto's collocation at s + 2 points, of order 2s + 2, on the plain equations. It
samples both ends, and so notices a kink anywhere in the step. Its sweeps start from the polynomial
through the stages, whose error is of order s + 1, and each gains one order.
"""

from collections.abc import Callable
from functools import cache, partial
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from clebschjax.core.arrays import contract
from clebschjax.methods.dynamics import Dynamics, at_points, generic_direction
from clebschjax.methods.step import Step


def local_error(dynamics: Dynamics, step: Step, u: Array, changes: Array) -> Array:
    """The error of each entry of a step from u, given its changes up to each stage and its end."""
    stages = len(changes) - 1
    nodes, guess, integrals = (x.astype(u.dtype) for x in _lobatto(stages))
    start, times = jnp.split(step.times(_lobatto(stages)[0]), [1])
    first = dynamics.velocity(start[0], u, step.args)

    def sweep(_: Array, reference: Array) -> Array:
        velocity = partial(dynamics.velocity, args=step.args)
        slopes = at_points(velocity, dynamics.cost, times, u + reference)
        linear = nodes[1:, None] * first[None]
        return step.length * (linear + contract(jnp.asarray(integrals), slopes - first[None]))

    reference = lax.fori_loop(0, stages + 1, sweep, contract(jnp.asarray(guess), changes))
    return reference[-1] - changes[-1]


def tangent_error(
    drive: Callable[[Array, Array, Array], Array], step: Step, u: Array, changes: Array, v: Array
) -> tuple[Array, Array]:
    """The error of a step's quadrature of dv/dt = drive(t, u, v), and how much v may change.

    The tangent along the step comes from Picard's iteration, each turn of which shows one more
    harmonic of what drives it.
    """
    stages = len(changes) - 1
    (lobatto, guess, _), (gauss, weights) = _lobatto(stages), legendre.leggauss(stages)
    nodes = np.concatenate([lobatto, (gauss + 1) / 2])
    integrals = _integrals(2 * lobatto - 1, 2 * nodes - 1)
    moves = [jnp.zeros_like(u)[None], contract(jnp.asarray(guess, u.dtype), changes), changes[:-1]]
    times, states = step.times(nodes), u[None] + jnp.concatenate(moves)

    def iterate(_: Array, slopes: Array) -> Array:
        tangents = v[None] + contract(jnp.asarray(integrals, u.dtype), slopes[: len(lobatto)])
        return step.length * lax.map(lambda x: drive(*x), (times, states, tangents))

    slopes = lax.fori_loop(0, 2, iterate, jnp.zeros_like(states))
    difference = np.concatenate([integrals[len(lobatto) - 1, 1:], -weights / 2])
    error = contract(jnp.asarray(difference, u.dtype), slopes[1:] - slopes[:1])
    return jnp.abs(error), jnp.abs(slopes).max(axis=0)


def linear_error(dynamics: Dynamics, step: Step, u: Array, stages: int) -> Array:
    """The error of a step for each radian that it turns the tangents at u, if u stands still.

    Their fastest rate is found by power iteration, as the mean of the last two factors.
    """

    def iterate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vector, _, last = state
        _, image = jax.jvp(partial(dynamics.velocity, step.t, args=step.args), (u,), (vector,))
        size = jnp.abs(image).max()
        return jnp.where(size > 0, image / size, 0), last, size * jnp.abs(step.length)

    zero = jnp.zeros((), u.dtype)
    _, before, last = lax.fori_loop(0, 6, iterate, (generic_direction(u), zero, zero))
    constant = factorial(stages) ** 2 / (factorial(2 * stages) * factorial(2 * stages + 1))
    return jnp.nan_to_num(constant * (before * last) ** stages)


@cache
def _lobatto(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, and two matrices between values that vanish at the first.

    One interpolates from the Gauss nodes and the end, and the other integrates.
    """
    degree = stages + 1
    nodes = np.concatenate([[-1], legendre.Legendre.basis(degree).deriv().roots().real, [1]])
    known = np.concatenate([[-1], legendre.leggauss(stages)[0], [1]])
    guess = legendre.legvander(nodes, degree) @ np.linalg.inv(legendre.legvander(known, degree))
    return (nodes + 1) / 2, guess[1:, 1:], _integrals(nodes, nodes)[1:, 1:]


def _integrals(nodes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The matrix from values at nodes in [−1, 1] to half their integrals from −1 to some ends."""
    cardinals = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
    return legendre.legvander(ends, len(nodes)) @ (legendre.legint(cardinals, lbnd=-1) / 2)
