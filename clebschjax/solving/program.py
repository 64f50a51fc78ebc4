"""A call, as the `Program` that decides what is compiled and the arrays that it is `Given`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from clebschjax.methods.method import Method
from clebschjax.stepping.control import Tolerance
from clebschjax.stepping.problem import Problem, Surface
from clebschjax.stepping.reverse import Plan
from clebschjax.tracing.binding import Functions


class Given(NamedTuple):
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
        reach: With error control, the first step to try, or zero.
        seed: The two words from which the noise comes.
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
    tolerance: Tolerance | None
    reach: Any
    seed: Any


@dataclass(frozen=True)
class Program:
    """All that is static about a call.

    Attributes:
        lifted: Whether the state is (q, p).
        watch: The direction in which the surface is looked for, and whether it stops the run.
        rows: How many rows to make room for, if that is more than the run saves.
        progress: What to tell of the run's progress.
    """

    functions: Functions
    method: Method
    dtype: Any
    lifted: bool
    watch: tuple[int, bool] | None
    backend: str
    plan: Plan
    rows: int
    progress: Any

    def problem(self, observes: bool) -> Problem:
        """That of the run itself, which saves either its states or what it `observes` of them."""
        found = self.functions
        surface = self.watch and found.height and Surface(found.height, *self.watch)
        observe = found.observe if observes else None
        return Problem(
            found.dynamics,
            self.method,
            self.dtype,
            found.channels,
            observe,
            surface or None,
            self.lifted,
        )

    def partial_step(self, observes: bool) -> Problem:
        """That of a step from a saved state."""
        return replace(self.problem(observes), surface=None, brief=True)
