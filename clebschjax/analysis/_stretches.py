"""A long run taken in stretches, so that an analysis holds only one stretch at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.method import Method
from clebschjax.solving import inputs
from clebschjax.solving.solution import Solution
from clebschjax.solving.solve import solve
from clebschjax.solving.status import Status


class Position(NamedTuple):
    """The state at a step, how the run has fared, and the last step that it completed."""

    step: Array
    mu: Array
    status: Array
    reached: Array


class Course(NamedTuple):
    """The checked arguments of a run."""

    system: LiePoissonSystem
    method: Method
    t0: Array
    dt: Array
    steps: int
    args: Any

    def time(self, step: Array) -> Array:
        return self.t0 + step.astype(self.dt.dtype) * self.dt

    def start(self, mu: Array) -> Position:
        zero = jnp.int32(0)
        return Position(zero, mu, jnp.int32(Status.SUCCESS), zero)

    def advance(self, at: Position, steps: int, save_every: int | None) -> tuple[Position, Array]:
        """The position some steps on, and the states saved. Failing past the end is no failure."""
        run = self._solve(at.mu, self.dt, steps, t0=self.time(at.step), save_every=save_every)
        reached = at.reached + run.stats["steps"]
        settled = (at.status != Status.SUCCESS) | (reached >= self.steps)
        status = jnp.where(settled, at.status, run.status)
        return Position(at.step + steps, run.mu[-1], status, reached), run.mu

    def partial_step(self, t: Array, mu: Array, fraction: Array) -> tuple[Array, Array]:
        """The state after a fraction of a step, and the status of that step."""
        run = self._solve(mu, fraction * self.dt, 1, t0=t)
        return run.mu[-1], run.status

    def _solve(self, *run: Any, **options: Any) -> Solution:
        return solve(self.system, *run, args=self.args, method=self.method, throw=False, **options)


def checked_course(
    system: Any, mu0: Any, dt: Any, steps: Any, t0: Any, args: Any, method: Any
) -> tuple[Course, Array]:
    """The checks of `solve` that need concrete values, which are lost inside a loop."""
    method = inputs.checked_setup(system, method, None).method
    state = inputs.checked_state(mu0, system.algebra.dim, "mu0")
    times = inputs.checked_times(t0, dt, state.dtype)
    method.check(system, inputs.concrete(state))
    return Course(system, method, *times, inputs.checked_steps(steps), args), state
