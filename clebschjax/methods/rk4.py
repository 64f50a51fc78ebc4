"""The paper's baseline."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.method import Method
from clebschjax.methods.orbit import bracket_work
from clebschjax.methods.scheme import Scheme, Step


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

    def schemes(self, system: LiePoissonSystem, dtype: np.dtype) -> tuple[Scheme, ...]:
        return (_Explicit(system),)


class _Explicit(Scheme):
    shape = (1, 0)

    def __init__(self, system: LiePoissonSystem) -> None:
        self._system = system
        self.state_size = system.algebra.dim
        self.work = 4 * bracket_work(system)

    def sweep(self, unknowns: Array, y: Array, step: Step) -> Array:
        return unknowns

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        t, dt = step.t, step.dt
        # Sampling just inside the step puts a jump of a control at either end on its proper side.
        inside = 8 * jnp.finfo(y.dtype).eps * (jnp.abs(t) + jnp.abs(dt)) * jnp.sign(dt)

        def slope(t: Array, mu: Array) -> Array:
            return self._system.vector_field(t, mu, step.args)

        k1 = slope(t + inside, y)
        k2 = slope(t + dt / 2, y + dt / 2 * k1)
        k3 = slope(t + dt / 2, y + dt / 2 * k2)
        k4 = slope(t + dt - inside, y + dt * k3)
        return dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
