"""Gauss–Legendre on a single (q, p) that is carried from step to step, as in the paper."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.quick_lift import QuickLift
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.orbit import at_stages, bracket_work, velocities
from clebschjax.methods.scheme import Scheme, Step, Sum
from clebschjax.methods.tableau import Tableau


class _OnCotangentBundle(Scheme):
    """The state is z = (q, p), and the unknowns are its increments at the stages."""

    def __init__(self, system: LiePoissonSystem, tableau: Tableau) -> None:
        self._system, self._tableau = system, tableau
        self.state_size = 2 * system.algebra.dim
        self.shape = tableau.stages, self.state_size
        self.work = tableau.stages * (3 * bracket_work(system) + np.prod(self.shape))
        self.extrapolation = tableau.extrapolation
        self.backward_extrapolation = tableau.backward_extrapolation


class GivenLift(_OnCotangentBundle):
    """Hamilton's equations for H = h∘M, from a (q, p) that the user chose. It is never replaced."""

    def sweep(self, unknowns: Array, y: Array, step: Step) -> Array:
        def field(t: Array, z: Array, args: object) -> Array:
            q, p = jnp.split(z, 2)
            return jnp.concatenate(canonize(self._system).vector_field(t, q, p, args))

        stages = y + step.scale * self._tableau.mix(unknowns)
        return at_stages(field, self._tableau, step, stages) * (1 / step.scale)

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        return step.scale * unknowns.sum(axis=0)


class AutomaticLift(_OnCotangentBundle):
    """The same equations over μ/scale. It does half the work of a scheme that lifts linearly.

    It declines a degenerate state, and gives up on one whose (q, p) has grown so large that M
    cancels digits. The driver then lifts again, so growth never adds up.
    """

    def __init__(self, system: LiePoissonSystem, tableau: Tableau) -> None:
        super().__init__(system, tableau)
        self._lift = QuickLift(system.algebra)
        self._mix = tableau.mix_by_parity if system.algebra.dim <= 3 else tableau.mix

    def sweep(self, unknowns: Array, y: Array, step: Step) -> Array:
        algebra = self._system.algebra
        q, p = jnp.split(y + self._mix(unknowns), 2, axis=1)
        mus = step.scale * jax.vmap(self._lift.momentum)(q, p)
        x = velocities(self._system, self._tableau, step, mus)
        # These are ∂H/∂p and −∂H/∂q, by the chain rule.
        return jnp.hstack([jax.vmap(algebra.bracket)(x, q), -jax.vmap(algebra.coadjoint)(x, p)])

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        return unknowns.sum(axis=0)

    def enter(self, mu: Array, scale: Array) -> tuple[Array, Array]:
        q, p, good = self._lift(mu * (1 / scale))
        return jnp.concatenate([q, p]), good

    def project(self, y: Array, scale: Array) -> Array:
        return scale * self._lift.momentum(*jnp.split(y, 2))

    def carried(self, entry: Sum, start: Array) -> Sum:
        return Sum(start, jnp.zeros_like(start))

    def leave(self, entry: Sum, start: Array, y: Sum, scale: Array) -> Sum:
        # Adding the change of M to μ keeps the error of the lift out of it.
        halves = partial(jnp.split, indices_or_sections=2)
        (q, _), (_, p), (dq, dp) = map(halves, (start, y.value, y.value - start + y.error))
        return entry.plus(scale * (self._lift.momentum(dq, p) + self._lift.momentum(q, dp)))

    def is_sound(self, y: Array) -> Array:
        return self._lift.is_accurate(*jnp.split(y, 2))
