"""How a member's run ended."""

from enum import IntEnum

import numpy as np


class Status(IntEnum):
    """The values of `Solution.status`.

    Attributes:
        SUCCESS: The run reached its end, or its event.
        NOT_CONVERGED: The stage equations of a step could not be solved.
        NOT_FINITE: The state, or the vector field at it, was NaN or infinite.
        NO_LIFT: No (q, p) reaches the state, so `Clebsch` could not start from it.
        MAX_STEPS: Error control used up `max_steps` before the end.
        STEP_TOO_SMALL: The step was too short for the precision of the time.
        EVENTS_PILE_UP: The zeros of a condition came too close together to be told apart.
    """

    SUCCESS = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    NO_LIFT = 3
    MAX_STEPS = 4
    STEP_TOO_SMALL = 5
    EVENTS_PILE_UP = 6

    @property
    def code(self) -> np.int32:
        """The value in the type of `Solution.status`."""
        return np.int32(self)
