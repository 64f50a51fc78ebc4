"""Gauss–Legendre on a single (q, p) that is carried from step to step, as in the paper."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.geometry.quick_lift import quick_lift
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.orbit import OrbitScheme, Velocity
from clebschjax.methods.gauss.tableau import Tableau
from clebschjax.methods.step import Scale, Step, Sum


class _OnCotangentBundle(OrbitScheme):
    """The state is z = (q, p), and the unknowns are its increments at the stages."""

    continues = True

    def __init__(self, dynamics: Dynamics, tableau: Tableau) -> None:
        super().__init__(dynamics, tableau)
        self.shape = tableau.stages, 2 * dynamics.algebra.dim

    def _hamilton(self, zs: Array, factor: Any, velocity: Velocity) -> tuple[Array, Array, Array]:
        """Hamilton's equations at the stages, where μ = −factor·ad*_q p."""
        algebra = self.dynamics.algebra
        bracket, coadjoint = jax.vmap(algebra.bracket), jax.vmap(algebra.coadjoint)
        q, p = jnp.split(zs, 2, axis=1)
        mus = -factor * coadjoint(q, p)
        x = velocity(mus)
        # These are ∂H/∂p and −∂H/∂q, by the chain rule.
        return jnp.concatenate([bracket(x, q), -coadjoint(x, p)], axis=1), mus, x


class GivenLift(_OnCotangentBundle):
    """The equations for H = h∘M, from a (q, p) that the user chose. It is never replaced."""

    def follow(
        self, unknowns: Array, y: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array, Array]:
        zs = y[None] + scale * self.tableau.mix(unknowns)
        increments, mus, x = self._hamilton(zs, self.dynamics.sign, velocity)
        return increments * (1 / scale), mus, x

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        return step.scale.mu * unknowns.sum(axis=0)


class AutomaticLift(_OnCotangentBundle):
    """The same equations over μ/scale. It does half the work of a scheme that lifts linearly.

    It declines a degenerate state, and gives up on one whose (q, p) has grown so large that M
    cancels digits. A run lifts again at every segment, so growth never adds up.
    """

    def __init__(self, dynamics: Dynamics, tableau: Tableau) -> None:
        super().__init__(dynamics, tableau)
        self._lift = quick_lift(dynamics.algebra)

    def follow(
        self, unknowns: Array, y: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array, Array]:
        return self._hamilton(self.tableau.mix_by_parity(unknowns, y), scale, velocity)

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        return unknowns.sum(axis=0)

    def enter(self, u: Sum, scale: Scale) -> tuple[Sum, Array]:
        q, p, good = self._lift(u.value * (1 / scale.mu))
        z = jnp.concatenate([q, p])
        return Sum.exactly(z), good

    def project(self, y: Array, scale: Scale) -> Array:
        return scale.mu * self._lift.momentum(*jnp.split(y, 2))

    def leave(self, entry: Sum, start: Array, y: Sum, scale: Scale) -> Sum:
        # Adding the change of M to μ keeps the error of the lift out of it.
        halves = partial(jnp.split, indices_or_sections=2)
        (q, _), (_, p), (dq, dp) = map(halves, (start, y.value, y.value - start + y.error))
        return entry.plus(scale.mu * (self._lift.momentum(dq, p) + self._lift.momentum(q, dp)))

    def is_sound(self, y: Array) -> Array:
        return self._lift.is_accurate(*jnp.split(y, 2))
