"""Adding states x beside μ to any implicit scheme.

They are collocated at its stages, so that one Gauss–Legendre method takes the whole step. That
keeps its order, all that it keeps of μ, and every quadratic invariant of x.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.methods.dynamics import largest_in_group
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.step import Scale, Step, Sum, power_of_two


class Coupled(Scheme):
    """The state and the unknowns are those of the scheme for μ, and then those for x."""

    def __init__(self, inner: Scheme) -> None:
        super().__init__(inner.dynamics, inner.tableau)
        self._inner, self._split = inner, inner.dynamics.split
        self.continues = inner.continues
        self.shape = inner.shape[0], inner.shape[1] + sum(self.dynamics.groups)

    def sweep(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array]:
        own, y, step = self._for_inner(unknowns, y, step)
        assert self.dynamics.rates is not None and step.x is not None and step.scale.x is not None
        image, mus = self._inner.sweep(own, y, step)
        increments = self.at_stages(self.dynamics.rates, step, mus) * (1 / step.scale.x)[None]
        xs = self.tableau.mix_by_parity(step.x[1], step.x[0])
        return _joined(image, increments), _joined(mus, xs)

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        own, y, step = self._for_inner(unknowns, y, step)
        assert step.x is not None
        return _joined(self._inner.increment(own, y, step), step.x[1].sum(axis=0))

    def for_control(self) -> Scheme:
        return Coupled(self._inner.for_control())

    def defect(self, unknowns: Array, y: Array, step: Step) -> Array | None:
        return self._inner.defect(*self._for_inner(unknowns, y, step))

    def scale(self, u: Array, step: Step) -> Scale:
        mu, x = self._split(u)
        assert self.dynamics.rates is not None and x is not None
        change = step.length * self.dynamics.rates(step.t + step.dt / 2, mu, x, step.args)
        sizes = largest_in_group(jnp.maximum(jnp.abs(x), jnp.abs(change)), self.dynamics.groups)
        return Scale(self._inner.scale(u, step).mu, power_of_two(sizes))

    def enter(self, u: Sum, scale: Scale) -> tuple[Sum, Any]:
        mu, x = self._split_sum(u)
        y, accepted = self._inner.enter(mu, scale)
        return jax.tree.map(_joined, y, x), accepted

    def project(self, y: Array, scale: Scale) -> Array:
        inner, x = self._split(y)
        return _joined(self._inner.project(inner, scale), x)

    def leave(self, entry: Sum, start: Array, y: Sum, scale: Scale) -> Sum:
        inner, x = self._split_sum(y)
        mu = self._inner.leave(self._split_sum(entry)[0], self._split(start)[0], inner, scale)
        return jax.tree.map(_joined, mu, x)

    def is_sound(self, y: Array) -> Array:
        return self._inner.is_sound(self._split(y)[0]) & super().is_sound(y)

    def _for_inner(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array, Step]:
        (own, of_x), (y, x) = self._split(unknowns), self._split(y)
        assert x is not None and of_x is not None and step.scale.x is not None
        return own, y, step._replace(x=(x, step.scale.x * of_x))

    def _split_sum(self, total: Sum) -> list[Sum]:
        return list(map(Sum, self._split(total.value), self._split(total.error)))  # type: ignore[arg-type]


def _joined(first: Array, second: Any) -> Array:
    return jnp.concatenate([first, second], axis=-1)


def with_extra_states(scheme: Scheme) -> Scheme:
    """The scheme, extended by x if its system has any."""
    return scheme if scheme.dynamics.rates is None else Coupled(scheme)
