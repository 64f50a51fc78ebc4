"""The natural sizes of a state and of its rates, against which everything else is measured.

They change with the user's units as the state does, so no result depends on those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.stability.leaves.field import BalancedField


class Units(NamedTuple):
    """The units at one state.

    Attributes:
        scale: For each component of u, the size that its group has or soon reaches.
        rate: The size of the terms that make up the Jacobian, before they cancel.
        turn: For each component of ξ, the size at which exp(ad*_ξ) moves μ by about its scale.
    """

    scale: Array
    rate: Array
    turn: Array

    @property
    def energy(self) -> Array:
        """The size of the change in h over such a turn."""
        return self.rate * (self.turn * self.scale[: len(self.turn)]).max()


@jax.jit
def units_at(field: BalancedField, u: Array, least: Array) -> Units:
    """The units at a state, with a scale of at least `least`. No n × n matrix is formed."""
    groups, n = field.labels(field.basis.groups), field.dim
    members = groups == np.arange(groups.max() + 1)[:, None]
    probe = _probes(field, field.size)
    (xi, rest), linear = jax.linearize(field.terms, u)

    def largest(values: Array) -> Array:
        return jnp.where(members[:, : len(values)], jnp.abs(values), 0).max(axis=1)

    def response(change: Array) -> Array:
        of_xi, of_rest = linear(change)
        terms = field.action(xi, change), field.action(of_xi, u), of_rest
        return largest(sum(map(jnp.abs, terms), jnp.zeros_like(u)))

    # How fast a unit change of each group, in a column, drives each group, in a row.
    coupling = jax.vmap(response, out_axes=1)(members * probe)
    rate = _fastest_loop(coupling)
    speed = field.action(xi, u) + rest
    sizes = largest(jnp.maximum(jnp.maximum(jnp.abs(u), least), jnp.abs(speed) / rate))
    scale = _spread(sizes, coupling / rate)[groups]

    def reach(element: Array) -> Array:
        return jnp.abs(field.action(element, scale * probe) / scale).max()

    # Two probes, since one might nearly commute with the state that it acts on.
    elements = members[: groups[:n].max() + 1, None, :n] * _probes(field, 2, n)
    reaches = jax.vmap(jax.vmap(reach))(elements).max(axis=1)
    return Units(scale, rate, jnp.where(reaches > 0, 1 / reaches, 0)[groups[:n]])


def _probes(field: BalancedField, *shape: int) -> np.ndarray:
    """Numbers of either sign, with sizes between 1/2 and 1."""
    random = field.random(*shape)
    return np.sign(random) * (1 - np.abs(np.tanh(random)) / 2)


def _fastest_loop(coupling: Array) -> Array:
    """The largest geometric mean around a loop of up to three groups, in which units cancel."""
    rate = coupling.diagonal().max()
    if len(coupling) > 1:
        root, third = jnp.sqrt(coupling), jnp.cbrt(coupling)
        loops = (root * root.T).max(), (third[:, :, None] * third * third.T[:, None]).max()
        rate = jnp.maximum(rate, jnp.maximum(*loops))
    return jnp.where(rate == 0, 1, rate)


def _spread(sizes: Array, gain: Array) -> Array:
    """Raise each size to what the others drive it to, along chains of up to four groups.

    One that stays zero gets the size at which it would matter to them.
    """

    def spread(_: int, sizes: Array) -> Array:
        sizes = jnp.maximum(sizes, (gain * sizes).max(axis=1))
        effect = jnp.where(sizes[:, None] > 0, gain / sizes[:, None], 0).max(axis=0)
        return jnp.where((sizes == 0) & (effect > 0), 1 / effect, sizes)

    if len(sizes) > 1:
        seeded = jnp.where(sizes.any() | (np.arange(len(sizes)) > 0), sizes, 1)
        sizes = lax.fori_loop(0, min(len(sizes), 4), spread, seeded)
    return jnp.where(sizes == 0, 1, sizes)


def generators(field: BalancedField, u: Array, units: Units) -> Array:
    """The matrix whose columns span the tangent space of the coadjoint orbit, in these units."""
    columns = jax.vmap(field.action, (0, None), 1)(jnp.diag(units.turn), u)
    return columns / units.scale[:, None]
