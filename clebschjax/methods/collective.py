"""Gauss–Legendre on a canonical realization, from a fresh lift at every step."""

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.geometry.realizations import Realization
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.orbit import OrbitScheme, Velocity
from clebschjax.methods.scheme import Step
from clebschjax.methods.tableau import Tableau


class Collective(OrbitScheme):
    """The unknowns are the increments of z = (q, p) at the stages.

    The lift is linear in μ, so the step and its derivatives are regular at every state. Only
    differences M(Z) − M(z) are used, so the rounding error of the lift does not add up in μ.
    """

    def __init__(
        self, system: LiePoissonSystem, tableau: Tableau, realization: Realization
    ) -> None:
        super().__init__(system, tableau)
        self._realization = realization
        self.shape = tableau.stages, 2 * realization.size
        self.work = tableau.stages * (realization.work + 2 * tableau.stages * realization.size)

    def respond(
        self, unknowns: Array, mu: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array]:
        space = self._realization
        q, p = space.lift(mu * (1 / scale))
        dq, dp = jnp.split(self.tableau.mix(unknowns), 2, axis=1)
        qs, ps = q + dq, p + dp
        offset = mu - scale * space.momentum_at_rest(p)
        x = velocity(offset + scale * jax.vmap(space.momentum)(qs, ps))
        return jnp.concatenate(jax.vmap(space.act)(x, qs, ps), axis=1), x

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        space = self._realization
        _, p = space.lift(y * (1 / step.scale))
        dq, dp = jnp.split(unknowns.sum(axis=0), 2)
        return step.scale * (space.momentum(dq, p + dp) + space.momentum_at_rest(dp))

    def enter(self, mu: Array, scale: Array) -> tuple[Array, Array]:
        return mu, self._realization.reaches(mu)

    def is_sound(self, y: Array) -> Array:
        return super().is_sound(y) & self._realization.reaches(y)
