"""What the loop of a run asks of a stepper."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.derivatives import pull_back
from clebschjax.core.status import Status
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.projection.invariants import Projection
from clebschjax.methods.step import Scale, StateSpace, Step, Sum


class Tolerance(NamedTuple):
    """What error control is asked for. `atol` has an entry for each of the state, or is None."""

    rtol: Array
    atol: Array | None
    max_steps: Any
    max_dt: Array | None = None


class Course(NamedTuple):
    """What a stepper is told of its run.

    Attributes:
        tolerance: That of error control, if there is any. It has no derivative.
        is_regular: Whether all steps have one length.
        has_resets: Whether events change the state between steps.
        derivatives: How many times the run is differentiated.
    """

    tolerance: Tolerance | None
    is_regular: bool
    has_resets: bool
    derivatives: int


class Attempt(NamedTuple):
    """A step that was tried.

    Attributes:
        start: The stepper's state before it, and then the one at its `end`.
        levels: Those of the invariants at its end, if the run has any.
        stages: What the stepper found on the way.
        record: The part of that from which it can find the rest again.
        status: Whether the step could be taken, as a `Status`.
        work: The sweeps and the Newton iterations that it took.
    """

    step: Step
    start: Sum
    end: Sum
    levels: Sum | None
    stages: Any
    record: Any
    status: Array
    work: tuple[Any, Any] = (0, 0)


class Estimate(NamedTuple):
    """The error of a step, with the sizes that it is to be held against. Each has all entries.

    Attributes:
        size: That of the state.
        change: How far the step moves the state.
        motion: The share of the tolerance that this step gets, by how far it moves the state.
        defect: A further ratio of an error to its bound.
    """

    error: Array
    size: Array
    change: Array
    motion: Any = 1
    defect: Array | None = None


class Taped(NamedTuple):
    """A step as the reverse sweep finds it.

    Attributes:
        record: That of its `Attempt`.
        y: The state at its start.
        step: Makes the step from the run's `inputs`, whose `wanted` leaves get cotangents.
    """

    record: Any
    y: Array
    step: Callable[[Any], Step]
    inputs: Any
    wanted: Sequence[int]

    def pull_back(self, function: Callable[[Array, Step], Any], cotangent: Any) -> list[Array]:
        """The cotangents of y and of the wanted inputs, from that of function(y, step)."""
        point, places = (self.y, self.inputs), [0, *(1 + i for i in self.wanted)]
        return pull_back(lambda x: function(x[0], self.step(x[1])), point, places, cotangent)


class Stepper(ABC):
    """Takes the steps of one run, on states y that lie in its `space`."""

    space = StateSpace()

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def start_from(self, u: Sum, scale: Scale) -> tuple[Sum, Array]:
        """The state y over u, and a `Status` that tells whether steps can start from it."""
        y, accepted = self.space.enter(u, scale)
        status = jnp.where(accepted, Status.SUCCESS.code, Status.NO_LIFT.code)
        return y, jnp.where(jnp.all(jnp.isfinite(u.value)), status, Status.NOT_FINITE.code)

    def levels(self, u: Array, step: Step) -> Sum | None:
        """Those of the invariants that it restores, at the start of a step."""
        if self.dynamics.invariants is None:
            return None
        values = lax.stop_gradient(Projection.at(self.dynamics, step).levels(u)[0])
        return Sum.exactly(values)

    def clear_round_off(self, u: Sum, levels: Sum, step: Step) -> tuple[Sum, Sum]:
        """The end of a segment, without the round-off that its steps left in the invariants."""
        return u, levels

    def first_history(self, backward: bool) -> Any:
        """What it remembers of earlier steps, before the first of a segment."""
        return None

    def blank_record(self, history: Any, levels: Sum | None) -> Any:
        """Any value in the form of an attempt's `record`."""
        return None

    def learn(self, history: Any, turn: Array, attempt: Attempt, taken: Array) -> Any:
        return history

    @abstractmethod
    def attempt(
        self, history: Any, turn: Array, y: Sum, levels: Sum | None, step: Step, active: Array
    ) -> Attempt:
        """Try a step, after so many turns of the segment."""

    def dense_output(self, stages: Any, y: Sum, step: Step, needed: Array | None) -> Any:
        """The floats from which `within` finds states, if they are needed or that is not said."""
        return None

    @abstractmethod
    def within(
        self, dense: Any, step: Step, y: Sum, part: Step, fraction: Array, wanted: Array, back: bool
    ) -> Sum:
        """The state at a fraction of a step, as accurate as its end, and NaN if there is none.

        Args:
            y: The state from which the `part` of a step leads there.
            back: Whether the result must have a reverse mode.
        """

    def recall(self, record: Any, y: Array, step: Step) -> Any:
        """The stages of an attempt, from its record."""
        return None

    @abstractmethod
    def pull_back(
        self, history: Any, turn: Array, taped: Taped, cotangent: Array, active: Array
    ) -> tuple[list[Array], Any, Array]:
        """From the cotangent of y after a step to those before it.

        Returns:
            Those of `Taped.pull_back`, the new history, and whether they could be found.
        """


class AdaptiveStepper(Stepper):
    """One that estimates its error, and so can serve error control.

    Attributes:
        order: The power of dt in the ratio of its error to the tolerance.
        caution: The share of the step that the error seems to allow which is tried next.
        most_sweeps: How many a step should take at most, if it has any.
    """

    order: int
    caution: float
    most_sweeps: int | None = None

    @abstractmethod
    def estimate(self, attempt: Attempt) -> Estimate:
        """The error of the state."""

    @abstractmethod
    def estimate_tangent(
        self, attempt: Attempt, of_u: Array, of_args: dict[int, Array]
    ) -> Estimate:
        """The error of the step's derivative, along changes of u and of some of the args."""
