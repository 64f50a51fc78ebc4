"""What a method is: a choice of schemes for a system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Literal

import numpy as np

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import integer
from clebschjax.geometry.system import BaseSystem
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.tableau import Tableau, gauss_legendre

MAX_ORDER = 16


class Restores(Enum):
    """What a method has its runs moved back onto.

    Attributes:
        CASIMIRS: Its steps keep these, and their round-off is cleared once a segment.
        ENERGY_TOO: The same, with the energy wherever that is constant.
        EVERY_STEP: Each step is projected onto all that is known, constant or not.
    """

    NOTHING = auto()
    CASIMIRS = auto()
    ENERGY_TOO = auto()
    EVERY_STEP = auto()


class Method(ABC):
    """A one-step method for Lie–Poisson systems. Methods are immutable, and compare by value."""

    order: int
    stage_solver: str = "auto"

    def resolve(self, algebra: LieAlgebra) -> "Method":
        """The method that runs on this algebra. Raises a ValueError if this one cannot."""
        return self

    def check(
        self,
        algebra: LieAlgebra | BaseSystem | None = None,
        mu0: np.ndarray | None = None,
        *,
        system: BaseSystem | None = None,
    ) -> None:
        """Raise or warn about what would go wrong in a run of a system, or on an algebra.

        The initial states are checked too, if `mu0` is given.
        """
        given = [x for x in (algebra, system) if x is not None]
        if len(given) != 1 or not isinstance(given[0], LieAlgebra | BaseSystem):
            raise TypeError(
                f"check takes a system or an algebra, got {[type(x).__name__ for x in given]}. "
                "Pass one, as in method.check(system, mu0)."
            )
        self._check(given[0] if isinstance(given[0], LieAlgebra) else given[0].algebra, mu0)

    def _check(self, algebra: LieAlgebra, mu0: np.ndarray | None) -> None:  # noqa: B027
        """What `check` does for this method."""

    def _restores(self, algebra: LieAlgebra) -> Restores:
        return Restores.NOTHING

    @abstractmethod
    def schemes(self, dynamics: Dynamics, dtype: np.dtype) -> tuple[Any, ...]:
        """Ways to take the same step. A member that one of them declines goes to the next."""


@dataclass(frozen=True)
class GaussMethod(Method):
    """A method whose implicit stages lie at the Gauss–Legendre nodes."""

    order: int = 4
    stage_solver: Literal["auto", "newton"] = "auto"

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
