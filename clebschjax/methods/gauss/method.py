"""What the methods with Gauss–Legendre stages have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import integer
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.coupling import with_extra_states
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.gauss.stepper import GaussStepper
from clebschjax.methods.gauss.tableau import Tableau, gauss_legendre
from clebschjax.methods.method import Footprint, Method, Restores
from clebschjax.methods.stages.predictor import takes_long_steps
from clebschjax.methods.stepper import Course, Stepper

# Sweeps limit the length of a step, so a higher order would add stages and little accuracy.
MAX_ORDER = 16
# A long step moves the state as far as several short ones, and its lift grows as much.
_SEGMENT_OF_LONG_STEPS = 32


@dataclass(frozen=True)
class GaussMethod(Method):
    """A method whose implicit stages lie at the Gauss–Legendre nodes."""

    order: int = 4
    stage_solver: Literal["auto", "newton"] = "auto"
    _first_version = 1
    _estimates_error = True

    def __post_init__(self) -> None:
        order = integer(self.order, "order", minimum=2)
        if order % 2 or order > MAX_ORDER:
            raise ValueError(
                f"order must be an even number from 2 to {MAX_ORDER}, got {order}. "
                "A Gauss–Legendre method with s stages has order 2s."
            )
        if self.stage_solver not in ("auto", "newton"):
            raise ValueError(
                "stage_solver must be 'auto' (sweeps, then Newton where they stall) or 'newton', "
                f"got {self.stage_solver!r}."
            )
        object.__setattr__(self, "order", order)

    def _restores(self, algebra: LieAlgebra) -> Restores:
        return Restores.CASIMIRS

    def tableau(self, dtype: np.dtype) -> Tableau:
        return gauss_legendre(self.order // 2, dtype)

    @abstractmethod
    def schemes(self, dynamics: Dynamics) -> tuple[Scheme, ...]:
        """Ways to take one step of μ. A member that one of them declines goes to the next."""

    def _steppers(self, dynamics: Dynamics, course: Course) -> list[Stepper]:
        schemes = list(map(with_extra_states, self.schemes(dynamics)))
        if course.tolerance is not None:
            # A lift that is carried along would grow too fast over long steps.
            schemes = [schemes[-1].for_control()]
        elif course.derivatives > 1:
            schemes = schemes[-1:]
        sweeps = self.stage_solver != "newton"
        return [GaussStepper(x, course, sweeps, last_resort=x is schemes[-1]) for x in schemes]

    def _footprint(self, dynamics: Dynamics) -> Footprint:
        schemes = list(map(with_extra_states, self.schemes(dynamics)))
        segment = _SEGMENT_OF_LONG_STEPS if takes_long_steps(schemes[0]) else None
        return Footprint(prod(schemes[0].shape), prod(schemes[-1].shape), segment)
