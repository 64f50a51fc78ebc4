"""Gauss–Legendre on a canonical realization, from a fresh lift at every step."""

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.geometry.realizations import Realization
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.orbit import OrbitScheme, Velocity
from clebschjax.methods.gauss.tableau import Tableau
from clebschjax.methods.step import Scale, Step, Sum


class Collective(OrbitScheme):
    """The unknowns are the increments of z = (q, p) at the stages.

    The lift is linear in μ, so the step and its derivatives are regular at every state. Only
    differences M(Z) − M(z) are used, so the rounding error of the lift does not add up in μ.
    """

    def __init__(self, dynamics: Dynamics, tableau: Tableau, realization: Realization) -> None:
        super().__init__(dynamics, tableau)
        self._realization = realization
        self.shape = tableau.stages, 2 * realization.size

    def follow(
        self, unknowns: Array, y: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array, Array]:
        space = self._realization
        q, p = space.lift(y * (1 / scale))
        qs, ps = jnp.split(self.tableau.mix_by_parity(unknowns, jnp.concatenate([q, p])), 2, axis=1)
        offset = y - scale * space.momentum_at_rest(p)
        mus = offset[None] + scale * jax.vmap(space.momentum)(qs, ps)
        x = velocity(mus)
        return jnp.concatenate(jax.vmap(space.act)(x, qs, ps), axis=1), mus, x

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        space, scale = self._realization, step.scale.mu
        _, p = space.lift(y * (1 / scale))
        dq, dp = jnp.split(unknowns.sum(axis=0), 2)
        return scale * (space.momentum(dq, p + dp) + space.momentum_at_rest(dp))

    def enter(self, u: Sum, scale: Scale) -> tuple[Sum, Array]:
        return u, self._realization.reaches(u.value)

    def is_sound(self, y: Array) -> Array:
        return super().is_sound(y) & self._realization.reaches(y)
