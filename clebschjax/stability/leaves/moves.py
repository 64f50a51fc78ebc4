"""Moving a state on its leaf. Along the coadjoint orbit that is by exp(ad*_ξ), with no Casimirs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.stability.leaves.field import BalancedField
from clebschjax.stability.leaves.leaf import Leaf
from clebschjax.stability.leaves.units import Units

EXACT_ORDER = 4  # The derivatives of a move and of an implicit step are exact up to this order.
_MAX_TERMS = 80  # Enough for a turn of 20 radians, as 20⁸⁰/80! < 1e-14. A step turns by about 1.


class Position(NamedTuple):
    """A state as an affine map of the start, so that it follows the start onto another orbit.

    Attributes:
        images: Row i is where the coadjoint action has taken the ith basis vector.
        offset: What steps off the orbit have added.
    """

    images: Array
    offset: Array

    def state(self, start: Array) -> Array:
        n = len(self.images)
        return jnp.concatenate([start[:n] @ self.images, start[n:]]) + self.offset


def unmoved(field: BalancedField) -> Position:
    return Position(jnp.eye(field.dim, dtype=field.dtype), jnp.zeros(field.size, field.dtype))


def step_units(field: BalancedField, leaf: Leaf, units: Units) -> Array:
    """The unit of each entry of a step: an element ξ, and then any translation of u."""
    if field.is_lie_poisson:
        return units.turn
    return jnp.concatenate([units.turn, leaf.free * units.scale])


def moved(
    field: BalancedField, position: Position, step: Array, terms: int | None = None
) -> Position:
    """The position after a step. `terms` is as for `turned`."""
    n = field.dim
    rows = turned(field, step[:n], jnp.vstack([position.images, position.offset[:n]]), terms)
    if field.is_lie_poisson:
        return Position(rows[:n], rows[n])
    return Position(rows[:n], position.offset.at[:n].set(rows[n]) + step[n:])


def turned(field: BalancedField, xi: Array, rows: Array, terms: int | None = None) -> Array:
    """Each row moved for a unit of time by Dh = ξ, by the exponential's series.

    Args:
        terms: With a fixed number the result has derivatives, which at ξ = 0 are exact up to that
            order. By default the series is summed until it no longer changes.
    """

    def with_term(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, term, change = state
        term = jax.vmap(field.action, (None, 0))(xi / k, term)
        return k + 1, term, change + term

    def matters(state: tuple[Array, Array, Array]) -> Array:
        k, term, change = state
        large = jnp.abs(term) > field.eps / 4 * (jnp.abs(rows) + jnp.abs(change))
        return large.any() & (k < _MAX_TERMS)

    first = jnp.ones((), rows.dtype), rows, jnp.zeros_like(rows)
    if terms is not None:
        return rows + lax.fori_loop(0, terms, lambda _, state: with_term(state), first)[2]
    return rows + lax.while_loop(matters, with_term, first)[2]
