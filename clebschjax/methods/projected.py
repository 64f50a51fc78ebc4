"""An explicit step, moved back onto the Casimirs and the energy."""

from dataclasses import dataclass

import numpy as np

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import integer
from clebschjax.core.warnings import warn
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.method import Method, Restores
from clebschjax.methods.projection.known import known_casimirs
from clebschjax.methods.projection.scheme import ProjectedScheme
from clebschjax.methods.projection.stepper import ProjectedStepper
from clebschjax.methods.stepper import Course, Stepper


@dataclass(frozen=True)
class Projected(Method, name="Projected"):
    """An explicit Runge–Kutta step, moved by the shortest way back onto its invariants.

    It is the fastest way to a tolerance. The energy, the Casimirs and RᵀR of an attitude hold to
    round-off, also at saved times, which come from its dense output. Under a force, or where h
    reads t or x, their levels move as the equations say. It is neither symmetric nor a Poisson
    map, and keeps any other invariant only to the tolerance. See Hairer, Lubich and Wanner,
    "Geometric Numerical Integration", section IV.4.

    Args:
        order: 2 for Heun's method, or 5 or 8 for the pairs of Dormand and Prince.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> sol = cj.solve(vortex, vortex.example_state, t1=100.0, method=cj.Projected())
        >>> max(cj.drift(vortex, sol).largest.values()) < 1e-13
        True
    """

    order: int = 8
    _estimates_error = True

    def __post_init__(self) -> None:
        order = integer(self.order, "order", minimum=2)
        if order not in (2, 5, 8):
            raise ValueError(
                f"Projected has the orders 2, 5 and 8, got {order}. Take 8 for a tolerance, 5 for "
                "a loose one or a rough system, and 2 for noise."
            )
        object.__setattr__(self, "order", order)

    def _check(self, algebra: LieAlgebra, mu0: np.ndarray | None) -> None:
        if not known_casimirs(algebra).complete:
            warn(
                f"Projected does not know all Casimirs of {algebra.name}, and keeps the others "
                "only as accurately as the state. Give them to the algebra as casimirs=, or use "
                "cj.Auto, which keeps every one."
            )

    def _restores(self, algebra: LieAlgebra) -> Restores:
        return Restores.EVERY_STEP

    def _steppers(self, dynamics: Dynamics, course: Course) -> list[Stepper]:
        return [ProjectedStepper(ProjectedScheme(dynamics, self.order), course)]
