"""All that is static about a call, and so decides what is compiled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clebschjax.methods.dynamics import Dynamics
from clebschjax.stepping.problem import Problem
from clebschjax.stepping.reverse import Plan
from clebschjax.tracing.arguments import XLayout
from clebschjax.tracing.traced import Traced

_ONE_SEGMENT = Plan.for_segments(1)


@dataclass(frozen=True)
class Program:
    """The problem that the loop of a run is given, and what is done before and after that loop.

    Tracing finds the attributes without a default, and the call's options set the others.

    Attributes:
        jumps: Gives the times at which the system's signals split steps, if any do.
        misses_jumps: Whether some of those could not be found.
        saved_tree: The structure of what `save_fn` returns.
        obstacle: Why the run has no derivative, if it has none.
        constant_energy: h, if the equations keep it.
        listed: How many of the events came as `events`.
        plan: Where a gradient keeps its checkpoints.
        rows: How many rows to make room for, if that is more than the run saves.
        progress: What to tell of the run's progress.
        probed: The args whose tangents error control resolves, even if nothing differentiates it.
    """

    problem: Problem
    time_type: np.dtype
    x_layout: XLayout | None
    jumps: Traced | None
    misses_jumps: bool
    saved_tree: Any
    obstacle: str | None
    constant_energy: Traced | None
    listed: int = 0
    backend: str = "auto"
    plan: Plan = _ONE_SEGMENT
    rows: int = 0
    progress: Any = None
    probed: tuple[int, ...] | None = None

    @property
    def dynamics(self) -> Dynamics:
        return self.problem.dynamics
