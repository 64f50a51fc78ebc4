"""One of Newton's steps onto the level set of a function, within those of the functions before it.

Lengths are relative: each entry counts against the size of its block. So the move is the shortest
in any units, and a block that is zero stays so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# A gradient of which less than this is left, once those before it are taken out, is nearly
# dependent on them. Its direction then says little, and its derivative nothing.
_INDEPENDENT = 1e-3


class Metric(NamedTuple):
    """For each entry, the mean size and the mean square of its block."""

    size: Array
    square: Array


class Target(NamedTuple):
    """The levels to reach, and by how much each may itself be off."""

    level: Array
    uncertainty: Array


class Normal(NamedTuple):
    """A gradient, and the direction of the shortest move that raises its function by one."""

    gradient: Array
    direction: Array

    def removed_from(self, gradient: Array) -> Array:
        return gradient - dot(gradient, self.direction) * self.gradient


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum()


def size_of_terms(gradient: Array, metric: Metric) -> Array:
    """About how large the terms of a function are, which sets its rounding error."""
    return lax.stop_gradient(dot(jnp.abs(gradient), metric.size))


def newton_move(
    gradient: Array, excess: Array, terms: Array, noise: Array, metric: Metric, limit: Array
) -> tuple[Array, Normal]:
    """The move that takes away an excess, unless that is noise or the move is beyond the limit.

    Args:
        gradient: That of the function, without its parts along the normals before it.
        terms: The size of the function's terms.
        limit: The longest relative move.
    """
    precision = jnp.finfo(gradient.dtype)
    unit = 1 / jnp.where(terms > precision.tiny, terms, jnp.inf)
    significant = jnp.abs(excess) > noise
    scaled = unit * gradient, unit * excess
    weak = ~(dot(scaled[0], metric.square * scaled[0]) > _INDEPENDENT**2)
    gradient, excess = (jnp.where(weak, lax.stop_gradient(x), x) for x in scaled)

    square = dot(gradient, metric.square * gradient)
    usable = square > (64 * precision.eps) ** 2
    gradient = jnp.where(usable, gradient, 0)
    direction = metric.square * gradient * (1 / jnp.where(usable, square, 1))
    wanted = significant & (excess**2 <= gradient.size * limit**2 * square)
    return jnp.where(wanted, -excess, 0) * direction, Normal(gradient, direction)


def rate_along(gradient: Array, velocity: Array) -> Array:
    """How fast a function changes. If that is only rounding it is zero, but has a derivative."""
    terms = gradient * velocity
    rate, rounding = terms.sum(axis=-1), jnp.finfo(terms.dtype).eps * jnp.abs(terms).sum(axis=-1)
    return rate - lax.stop_gradient(jnp.where(jnp.abs(rate) <= 8 * rounding, rate, 0))
