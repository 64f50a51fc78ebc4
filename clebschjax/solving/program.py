"""A call, as the `Program` that decides what is compiled and the `Arguments` that it runs on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from clebschjax.methods.method import Method
from clebschjax.stepping.problem import Problem, Tolerance
from clebschjax.stepping.reverse import Plan
from clebschjax.stepping.state import Memory
from clebschjax.tracing.binding import Functions


class Arguments(NamedTuple):
    """The arrays of one member. What a run has no use for is None.

    Attributes:
        mu: The initial μ, or (q, p).
        x: The initial x.
        error: What rounding has left out of those, as one vector.
        t0: The time of step 0, or with error control that of the start.
        dt: The step. With error control there is `t1` in its place.
        first: The step to start from, and then the `last`.
        saves: The steps to save, in order.
        ts: The times to save at, in any order.
        args: The arrays of the user's functions.
        jumps: The times of the jumps that the user declared.
        timers: For each event its times, if it has any.
        seed: The two words from which the noise comes.
        timed: Whether the noise belongs to the time. That of format version 2 belongs to the
            number of the step, and is linear within it.
    """

    mu: Any
    x: Any
    error: Any
    t0: Any
    dt: Any
    t1: Any
    first: Any
    last: Any
    saves: Any
    ts: Any
    args: Any
    jumps: Any
    timers: tuple[Any, ...]
    tolerance: Tolerance | None
    memory: Memory
    seed: Any
    timed: Any


@dataclass(frozen=True)
class Program:
    """All that is static about a call.

    Attributes:
        lifted: Whether the state is (q, p).
        listed: How many of the events came as `events`.
        rows: How many rows to make room for, if that is more than the run saves.
        progress: What to tell of the run's progress.
        probed: The args whose tangents error control resolves, even if nothing differentiates it.
    """

    functions: Functions
    method: Method
    dtype: Any
    lifted: bool
    listed: int
    backend: str
    plan: Plan
    rows: int
    progress: Any
    probed: tuple[int, ...] | None = None

    @property
    def problem(self) -> Problem:
        found = self.functions
        return Problem(
            found.dynamics,
            self.method,
            self.dtype,
            found.channels,
            found.observe,
            found.events,
            self.lifted,
        )
