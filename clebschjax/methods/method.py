"""What a method declares: its steppers, its abilities and its name in a file."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.geometry.system import BaseSystem
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.stepper import Course, Stepper

METHODS: dict[str, type["Method"]] = {}
"""The package's methods, by their names in files. The command line has those in lower case."""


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


class Footprint(NamedTuple):
    """What a step holds beside the state, which decides the back end and the length of a segment.

    Attributes:
        unknowns: How many numbers the first stepper solves for.
        recorded: The most numbers that any stepper puts on a tape.
        segment: How many steps a segment must have, if that matters to the method.
    """

    unknowns: int = 0
    recorded: int = 0
    segment: int | None = None


class Method(ABC):
    """A one-step method for Lie–Poisson systems. Methods are immutable, and compare by value.

    A run knows a method only by what is declared here. Each is a frozen dataclass of its options,
    defined as in `class Projected(Method, name="Projected")`.
    """

    order: int
    stage_solver: str = "auto"
    _name: ClassVar[str]
    _first_version: ClassVar[int] = 3
    """The oldest format version whose readers know the method. A new one takes the latest."""
    _estimates_error: ClassVar[bool] = False
    """Whether it offers error control, for which it needs an `AdaptiveStepper`."""

    def __init_subclass__(cls, name: str | None = None) -> None:
        cls._name = name or cls.__name__
        if name is not None:
            METHODS[name] = cls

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

    def _may_lose_energy(self, dynamics: Dynamics) -> bool:
        """Whether it promises a constant energy that a run should check."""
        return False

    def _stand_in(self) -> tuple["Method", float]:
        """For `suggest_step`: a method with error control, and a factor for the step that it finds.

        The factor gives this method the same error. One with error control stands in for itself.
        """
        return self, 1

    def _footprint(self, dynamics: Dynamics) -> Footprint:
        return Footprint()

    @abstractmethod
    def _steppers(self, dynamics: Dynamics, course: Course) -> list[Stepper]:
        """Those for a run. A segment that one cannot finish goes to the next.

        Error control takes only one.
        """
