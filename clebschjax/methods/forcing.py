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

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.methods.orbit import OrbitScheme, at_stages, bracket_work, velocities
from clebschjax.methods.scheme import Scheme, Step


class Forced(Scheme):
    """The unknowns are those of the unforced scheme, then the increments of y and of r."""

    def __init__(self, unforced: OrbitScheme) -> None:
        self._unforced = unforced
        self.state_size = unforced.state_size
        stages, width = unforced.shape
        self.shape = stages, width + 2 * self.state_size
        self.work = unforced.work + 2 * stages * (
            bracket_work(unforced.system) + stages * self.state_size
        )

    def for_arrays(self) -> Self:
        return type(self)(self._unforced.for_arrays())

    def sweep(self, unknowns: Array, y: Array, step: Step) -> Array:
        system, tableau = self._unforced.system, self._unforced.tableau
        inner, of_y, of_r = self._parts(unknowns, step)
        kick = of_r.sum(axis=0)
        ys, rs = y + tableau.mix(of_y), tableau.mix(of_r) - kick

        inner, x = self._unforced.respond(
            inner, y + kick, step.scale, lambda nus: velocities(system, tableau, step, nus + rs)
        )
        forces = at_stages(system.force, tableau, step, ys)
        coadjoint = jax.vmap(system.algebra.coadjoint)
        increments = [(forces - coadjoint(x, part)) * (1 / step.scale) for part in (ys, rs)]
        return jnp.concatenate([inner, *increments], axis=1)

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        inner, _, of_r = self._parts(unknowns, step)
        kick = of_r.sum(axis=0)
        return kick + self._unforced.increment(inner, y + kick, step)

    def size(self, mu: Array, t: Array, dt: Array, args: Any) -> Array:
        push = dt * self._unforced.system.force(t + dt / 2, mu, args)
        return jnp.max(jnp.maximum(jnp.abs(mu), jnp.abs(push)))

    def enter(self, mu: Array, scale: Array) -> tuple[Array, Array]:
        return self._unforced.enter(mu, scale)

    def is_sound(self, y: Array) -> Array:
        return self._unforced.is_sound(y)

    def _parts(self, unknowns: Array, step: Step) -> tuple[Array, Array, Array]:
        width = self._unforced.shape[1]
        inner, of_y, of_r = jnp.split(unknowns, [width, width + self.state_size], axis=1)
        return inner, step.scale * of_y, step.scale * of_r


def with_forcing(scheme: OrbitScheme) -> Scheme:
    """The scheme, extended by its system's forcing if there is any."""
    return scheme if scheme.system.forcing is None else Forced(scheme)
