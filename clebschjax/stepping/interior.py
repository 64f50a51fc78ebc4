"""The inside of a step, on which saved times and events are found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.masked import choose
from clebschjax.methods.step import Step, Sum
from clebschjax.methods.stepper import Stepper
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.timetable import Clock


class Dense(NamedTuple):
    """The stepper's states at both ends of a step, and its dense output."""

    start: Sum
    end: Sum
    output: Any


@dataclass(frozen=True)
class Interior:
    """A step between two clocks.

    Attributes:
        unlift: Takes a state of the stepper to u.
        reversible: Whether its states must have a reverse mode.
    """

    problem: Problem
    stepper: Stepper
    inputs: Inputs
    before: Clock
    after: Clock
    step: Step
    dense: Dense
    unlift: Callable[[Sum], Array]
    reversible: bool = False

    def time(self, fraction: Array) -> Array:
        end = self.inputs.times.time(self.after)
        return jnp.where(fraction < 1, self.step.t, end) + self._part(fraction)

    def state(self, fraction: Array, wanted: Array, bridged: bool = False) -> Array:
        """u at a fraction of the step from 0 to 1, where it is exactly the step's end.

        Args:
            bridged: Whether noise follows its bridge. Otherwise it is linear, and u smooth.
        """
        step, dense, inside = self.step, self.dense, fraction < 1
        part = step._replace(t=jnp.where(inside, step.t, step.t + step.dt), dt=self._part(fraction))
        if bridged and self.inputs.noise is not None:
            white = self.problem.white(self.inputs, self.before, part.dt)
            part = part._replace(args=(self.inputs.args, white))
        y = choose(inside, dense.start, dense.end)
        found = self.stepper.within(dense.output, step, y, part, fraction, wanted, self.reversible)
        return self.unlift(found)

    def without_derivatives(self) -> "Interior":
        inputs, step, dense = lax.stop_gradient((self.inputs, self.step, self.dense))

        def unlift(y: Sum) -> Array:
            return lax.stop_gradient(self.unlift(y))

        return replace(self, inputs=inputs, step=step, dense=dense, unlift=unlift, reversible=False)

    def _part(self, fraction: Array) -> Array:
        """The time from the step's start, or at its end from there."""
        return jnp.where(fraction < 1, fraction, fraction - 1) * self.step.dt
