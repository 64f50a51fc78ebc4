"""A Poisson method for any Lie algebra, from Gauss–Legendre on the cotangent bundle of its group.

Write the group element as exp(u), with momentum π. Then μ = B(ad*_u)·π, where B(z) = z/(e^z − 1),
and the motion is canonical in (u, π). A step applies Gauss–Legendre there, in a chart centred on
the step, so that u runs from −w/2 to w/2. With X = −ad*_w and φ(X) = (e^X − 1)/X, the mean of π at
the two ends is φ(X)·μ, and the step is μ ← e^X·μ.

That form alone keeps the coadjoint orbit. The stage equations make an action stationary whose
value generates the step, so it is Poisson however early the series B is cut off, and degree 2s − 2
gives order 2s. With one stage, u = 0 there and the equations are ν = φ(X(ν))·μ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import factorial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.forcing import with_forcing
from clebschjax.methods.gauss.method import GaussMethod
from clebschjax.methods.gauss.orbit import OrbitScheme, Velocity
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.gauss.tableau import Tableau
from clebschjax.methods.step import Step

T = TypeVar("T")

# The series for e^X reaches round-off up to |X| = 2π, where the chart ends. That for φ reaches it
# up to |X| = 1.5. Beyond that its error costs a little of the Poisson property, but no Casimir.
_EXP_TERMS = 42
_PHI = [1 / factorial(k + 1) for k in range(19)]


@dataclass(frozen=True)
class Coadjoint(GaussMethod, name="Coadjoint"):
    """A symmetric Poisson method that moves μ by the coadjoint action, for any Lie algebra.

    Each step is μ ← exp(−ad*_w)·μ, so every Casimir is exact, polynomial or not. The element w
    comes from Gauss–Legendre stages in exponential coordinates on the group. A sweep costs about
    twenty brackets, and a step may turn μ by at most about 2π.

    Args:
        order: An even number from 2 to 16.
        stage_solver: As for `Clebsch`.

    Example:
        >>> def energy(t, mu, args):
        ...     return (mu[0] ** 2 + mu[1] ** 2) / 2
        >>> system = cj.LiePoissonSystem(cj.algebras.heisenberg(), energy, sign=+1)
        >>> sol = cj.solve(system, [1, 0, 2], dt=np.pi / 100, steps=50, method=cj.Coadjoint())
        >>> np.allclose(sol.mu[-1], [-1, 0, 2], atol=1e-6)
        True
    """

    def schemes(self, dynamics: Dynamics) -> tuple[Scheme, ...]:
        return (with_forcing(_InExponentialChart(dynamics, self.tableau(dynamics.dtype))),)


class _InExponentialChart(OrbitScheme):
    """The unknowns are the increments of u and of π at the stages."""

    def __init__(self, dynamics: Dynamics, tableau: Tableau) -> None:
        super().__init__(dynamics, tableau)
        self.shape = tableau.stages, 2 * dynamics.algebra.dim
        bernoulli = scipy.special.bernoulli(2 * tableau.stages - 2)
        self._dexp_inverse = [float(b) / factorial(k) for k, b in enumerate(bernoulli)]

    def follow(
        self, unknowns: Array, mu: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array, Array]:
        whole = unknowns.sum(axis=0, keepdims=True)
        w, _ = jnp.split(whole[0], 2)
        us, changes = jnp.split(self.tableau.mix(unknowns) - whole / 2, 2, axis=1)
        mean = self._series(_PHI, -w, mu * (1 / scale))

        def momentum(u: Array, pi: Array) -> Array:
            return self._series(self._dexp_inverse, u, pi)

        mus, pull_back = jax.vjp(jax.vmap(momentum), us, mean[None] + changes)
        x = velocity(scale * mus)
        by_u, by_pi = pull_back(x)
        return jnp.hstack([by_pi, -by_u]), scale * mus, x

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        w, _ = jnp.split(unknowns.sum(axis=0), 2)

        def add_term(state: tuple[Array, Array], inverse: float) -> tuple[Array, Array]:
            term = self.dynamics.algebra.coadjoint(-w, state[1]) * inverse
            return state[0] + term, term

        inverses = [1 / k for k in range(1, _EXP_TERMS + 1)]
        change, last_term = self._fold(add_term, (jnp.zeros_like(y), y), inverses)
        # A step so long that the series has not converged must fail, not leave the orbit.
        converged = jnp.abs(last_term).sum() <= jnp.finfo(y.dtype).eps * jnp.abs(y).sum()
        return jnp.where(converged, change, jnp.nan)

    def _series(self, coefficients: list[float], x: Array, mu: Array) -> Array:
        """Σ_k coefficients[k]·(ad*_x)^k·μ, by Horner's rule."""
        *rest, last = coefficients
        coadjoint = self.dynamics.algebra.coadjoint
        return self._fold(lambda total, a: a * mu + coadjoint(x, total), last * mu, rest[::-1])

    def _fold(self, function: Callable[[T, Any], T], start: T, items: list[float]) -> T:
        """`functools.reduce`, as a loop unless it is short."""
        if len(items) <= 2:
            return reduce(function, items, start)
        values = np.array(items, self.tableau.nodes.dtype)
        return lax.scan(lambda state, item: (function(state, item), None), start, values)[0]
