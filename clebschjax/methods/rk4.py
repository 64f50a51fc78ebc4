"""The paper's baseline."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.core.status import Status
from clebschjax.methods.auto import Auto
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.method import Method
from clebschjax.methods.step import Step, Sum
from clebschjax.methods.stepper import Attempt, Course, Stepper, Taped


@dataclass(frozen=True)
class RK4(Method, name="RK4"):
    """The classical explicit Runge–Kutta method of order 4, applied to μ directly.

    It is not Poisson, and lets both the energy and the Casimirs drift. It is here for comparison.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> sol = cj.solve(body, [0.6, 0, 0.8], dt=0.5, steps=100, method=cj.RK4())
        >>> bool(abs(sol.mu[-1] @ sol.mu[-1] - 1) > 1e-5)
        True
    """

    order = 4
    _first_version = 1

    def _stand_in(self) -> tuple[Method, float]:
        # At equal steps its error is about six times that of Gauss–Legendre of order 4.
        return Auto(order=4), 6**-0.25

    def _steppers(self, dynamics: Dynamics, course: Course) -> list[Stepper]:
        return [_Classical(dynamics)]


class _Classical(Stepper):
    """Its interior is a shorter step from the same state."""

    def __init__(self, dynamics: Dynamics) -> None:
        super().__init__(dynamics)
        # Through `jit`, it is traced once however often it is used.
        self._increment = jax.jit(self._weighted_slopes)

    def attempt(
        self, history: None, turn: Array, y: Sum, levels: Sum | None, step: Step, active: Array
    ) -> Attempt:
        end = y.plus(self._increment(y.value, step))
        is_finite = jnp.all(jnp.isfinite(end.value))
        status = jnp.where(is_finite, Status.SUCCESS.code, Status.NOT_FINITE.code)
        return Attempt(step, y, end, levels, None, None, status)

    def within(
        self, dense: Any, step: Step, y: Sum, part: Step, fraction: Array, wanted: Array, back: bool
    ) -> Sum:
        return y.plus(self._increment(y.value, part))

    def pull_back(
        self, history: None, turn: Array, taped: Taped, cotangent: Array, active: Array
    ) -> tuple[list[Array], None, Array]:
        pulled = taped.pull_back(lambda y, step: y + self._increment(y, step), cotangent)
        return pulled, None, active

    def _weighted_slopes(self, y: Array, step: Step) -> Array:
        start, middle, end = step.times_inside(np.array([0, 0.5, 1]))
        dt, slope = step.length, self.dynamics.velocity
        k1 = slope(start, y, step.args)
        k2 = slope(middle, y + dt / 2 * k1, step.args)
        k3 = slope(middle, y + dt / 2 * k2, step.args)
        k4 = slope(end, y + dt * k3, step.args)
        return dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
