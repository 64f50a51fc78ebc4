"""Adding a force to any scheme that keeps coadjoint orbits.

Over one step the solution is split as μ = ν + r, where ν is carried along its orbit by the scheme,
and r takes up the force and ends at zero:

    dν/dt = −ad*_x ν,        dr/dt = −ad*_x r + f(y),        r(t + dt) = 0,

with x = sign·Dh(ν + r). So the force acts as one kick δ = −r(t) before an unforced step. It is
evaluated on y, a plain Gauss–Legendre solution of the whole equation. All three parts share the
stages of one collocation method, so its order is kept, and f = 0 changes nothing.

Gauss–Legendre keeps quadratic invariants and invariant subspaces. Hence the kick changes no
linear or quadratic Casimir that f leaves alone, nor any Casimir of an ideal that f does not touch.
"""

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.methods.gauss.orbit import OrbitScheme
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.gauss.stiffness import implicit_part
from clebschjax.methods.step import Scale, Step, Sum


class Forced(Scheme):
    """The unknowns are those of the unforced scheme, then the increments of y and of r."""

    def __init__(self, unforced: OrbitScheme) -> None:
        super().__init__(unforced.dynamics, unforced.tableau)
        self._unforced = unforced
        stages, width = unforced.shape
        self.shape = stages, width + 2 * self.dynamics.algebra.dim

    def sweep(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array]:
        assert self.dynamics.force is not None
        inner, of_y, of_r = self._parts(unknowns)
        scale, mix = step.scale.mu, self.tableau.mix_by_parity
        kick = of_r.sum(axis=0)
        ys, rs = mix(of_y, y * (1 / scale)), mix(of_r, -kick)

        inner, nus, x = self._unforced.follow(
            inner,
            y + scale * kick,
            scale,
            lambda nus: self._unforced.velocity(step, nus + scale * rs),
        )
        forces = self.at_stages(self.dynamics.force, step, scale * ys, 1 / scale)
        coadjoint = jax.vmap(self.dynamics.algebra.coadjoint)
        increments = [forces - coadjoint(x, part) for part in (ys, rs)]
        if self.dynamics.resolvent is not None:
            implicit = implicit_part(self, step, increments[0] - of_y)
            increments = [part + implicit for part in increments]
        return jnp.concatenate([inner, *increments], axis=1), nus + scale * rs

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        inner, _, of_r = self._parts(unknowns)
        kick = step.scale.mu * of_r.sum(axis=0)
        return kick + self._unforced.increment(inner, y + kick, step)

    def enter(self, u: Sum, scale: Scale) -> tuple[Sum, Array]:
        return self._unforced.enter(u, scale)

    def is_sound(self, y: Array) -> Array:
        return self._unforced.is_sound(y)

    def _parts(self, unknowns: Array) -> list[Array]:
        width = self._unforced.shape[1]
        return jnp.split(unknowns, [width, width + self.dynamics.algebra.dim], axis=1)


def with_forcing(scheme: OrbitScheme) -> Scheme:
    """The scheme, extended by its system's forcing if there is any."""
    return scheme if scheme.dynamics.force is None else Forced(scheme)
