"""One of Newton's steps onto the level set of a function, within those of the functions before it.

Lengths are relative: each entry counts against the size of its block. So the move is the shortest
in any units, and a block that is zero stays so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.masked import choose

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
    """A gradient, and a direction whose multiple is the shortest move of slope one."""

    gradient: Array
    direction: Array
    multiple: Array

    def removed_from(self, gradient: Array) -> Array:
        return gradient - (dot(gradient, self.direction) * self.multiple) * self.gradient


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
    # In units of the terms no square overflows.
    unit = 1 / jnp.where(terms > precision.tiny, terms, jnp.inf)
    direction = (unit * metric.square) * gradient
    rise = dot(gradient, direction)
    square = rise * unit
    # What is left of a gradient below so many roundings is the noise of taking the others out.
    usable = square > (64 * precision.eps) ** 2
    normal = Normal(gradient, direction, 1 / jnp.where(usable, rise, jnp.inf))
    normal, excess = choose(
        square > _INDEPENDENT**2, (normal, excess), lax.stop_gradient((normal, excess))
    )
    wanted = (jnp.abs(excess) > noise) & ((excess * unit) ** 2 <= gradient.size * limit**2 * square)
    return jnp.where(wanted, -excess * normal.multiple, 0) * normal.direction, normal


def rate_along(gradient: Array, velocity: Array) -> Array:
    """How fast a function changes. If that is only rounding it is zero, but has a derivative."""
    terms = gradient * velocity
    rate, rounding = terms.sum(axis=-1), jnp.finfo(terms.dtype).eps * jnp.abs(terms).sum(axis=-1)
    return rate - lax.stop_gradient(jnp.where(jnp.abs(rate) <= 8 * rounding, rate, 0))
