"""The paper's baseline."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.scheme import Scheme, Step
from clebschjax.methods.gauss.tableau import gauss_legendre
from clebschjax.methods.method import Method


@dataclass(frozen=True)
class RK4(Method):
    """The classical explicit Runge–Kutta method of order 4, applied to μ directly.

    It is not Poisson, and lets both the energy and the Casimirs drift. It is here for comparison.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> sol = cj.solve(body, [0.6, 0, 0.8], dt=0.5, steps=100, method=cj.RK4())
        >>> bool(abs(sol.mu[-1] @ sol.mu[-1] - 1) > 1e-5)
        True
    """

    order = 4

    def schemes(self, dynamics: Dynamics, dtype: np.dtype) -> tuple[Scheme, ...]:
        return (_Explicit(dynamics, gauss_legendre(1, dtype)),)


class _Explicit(Scheme):
    """It has no unknowns, and steps μ and x together."""

    shape = (1, 0)

    def sweep(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array]:
        return unknowns, y[None]

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        start, middle, end = step.times_inside(np.array([0, 0.5, 1]))
        dt, slope = step.length, self.dynamics.velocity
        k1 = slope(start, y, step.args)
        k2 = slope(middle, y + dt / 2 * k1, step.args)
        k3 = slope(middle, y + dt / 2 * k2, step.args)
        k4 = slope(end, y + dt * k3, step.args)
        return dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
