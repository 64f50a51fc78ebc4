"""How a member's run ended."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `Solution.status`.

    Attributes:
        SUCCESS: Every step was taken.
        NOT_CONVERGED: The stage equations of a step could not be solved.
        NOT_FINITE: The state, or the vector field at it, was NaN or infinite.
        NO_LIFT: No (q, p) reaches the state, so `Clebsch` could not start from it.
    """

    SUCCESS = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    NO_LIFT = 3
