"""The controller: where the next step ends, and whether a step that was tried is taken."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.arrays import larger, smaller
from clebschjax.core.masked import choose
from clebschjax.core.status import Status
from clebschjax.methods.step import Step
from clebschjax.methods.stepper import AdaptiveStepper, Attempt, Stepper
from clebschjax.stepping.error_norm import ErrorNorm
from clebschjax.stepping.problem import Inputs
from clebschjax.stepping.state import Checkpoint, ControllerState, Statistics
from clebschjax.stepping.timetable import Clock

# One estimate may be small or large by chance, so it changes the step by no more than these, as in
# Hairer, Nørsett and Wanner, section II.4. The second must stay below the predictor's reach.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.2, 4.0
# The first step moves the state by this share of its size. A wrong guess costs only a few steps.
_FIRST_MOVE = 0.1
# Error control gives up at a step of so many roundings of the time, which cannot place its stages.
_SHORTEST_STEP = 4


class Verdict(NamedTuple):
    taken: Array
    state: ControllerState | None
    statistics: Statistics


class Controller(ABC):
    """Nothing that it does has a derivative."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs: Inputs = lax.stop_gradient(inputs)

    def start(self, step: Step, u: Array, next_dt: Array | None) -> ControllerState | None:
        """Its state at u, given a step of `times.dt` from there, and the step to try or NaN."""
        return None

    def propose(self, clock: Clock, state: ControllerState | None, limit: Clock | None) -> Clock:
        return self.inputs.times.onward(clock, state and state.next_dt, limit)

    @abstractmethod
    def judge(
        self, at: Checkpoint, attempt: Attempt, end: Clock, statistics: Statistics, active: Array
    ) -> Verdict:
        """What becomes of an attempt from a checkpoint that would end at a clock."""

    def arrived(self, clock: Clock, statistics: Statistics, taken: Array) -> Statistics:
        """The statistics once a step has been taken, perhaps only up to a reset."""
        return statistics


class FixedSteps(Controller):
    """Steps run from node to node, and one that fails ends the run."""

    def judge(
        self, at: Checkpoint, attempt: Attempt, end: Clock, statistics: Statistics, active: Array
    ) -> Verdict:
        status = jnp.where(active, attempt.status, statistics.status)
        return Verdict(active & (status == 0), None, statistics._replace(status=status))

    def arrived(self, clock: Clock, statistics: Statistics, taken: Array) -> Statistics:
        """The steps that count are those from node to node."""
        done, steps = taken & (statistics.status == 0), clock.n - self.inputs.times.first
        return statistics._replace(steps=jnp.where(done, steps, statistics.steps))


class ErrorControl(Controller):
    """Each step is as long as the tolerance allows. `probed` is as for `ErrorNorm`."""

    def __init__(self, stepper: Stepper, inputs: Inputs, probed: Sequence[int] | None) -> None:
        super().__init__(inputs)
        assert self.inputs.tolerance is not None and isinstance(stepper, AdaptiveStepper)
        self._stepper, self._tolerance = stepper, self.inputs.tolerance
        self._norm = ErrorNorm(stepper, self.inputs, probed)

    def start(self, step: Step, u: Array, next_dt: Array | None) -> ControllerState:
        """The first step moves each part of the state a little."""
        assert next_dt is not None
        dynamics, span = self._stepper.dynamics, jnp.abs(step.dt)
        size = dynamics.largest(jnp.abs(u))
        speed = dynamics.largest(jnp.abs(dynamics.velocity(step.t, u, step.args)))
        time = jnp.where((size > 0) & (speed > 0), size / jnp.where(speed > 0, speed, 1), jnp.inf)
        # An entry that starts at nearly zero would ask for no step at all, and a rest for the run.
        first = jnp.clip(_FIRST_MOVE * time.min().astype(span.dtype), 1e-9 * span, span / 64)
        first = self._bounded(jnp.where(next_dt > 0, lax.stop_gradient(next_dt), first))
        return ControllerState(first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf))

    def judge(
        self, at: Checkpoint, attempt: Attempt, end: Clock, statistics: Statistics, active: Array
    ) -> Verdict:
        state, attempt = at.controller, lax.stop_gradient(attempt)
        assert state is not None
        ratio = self._norm.ratio(attempt, active)
        failed = (attempt.status != 0) | jnp.isnan(ratio)
        taken = ~failed & (ratio <= 1)
        after = self._next(state, attempt, ratio, taken, failed)
        counted = self._counted(statistics, attempt, taken, after, end)
        return Verdict(active & taken, *choose(active, (after, counted), (state, statistics)))

    def _next(
        self, state: ControllerState, attempt: Attempt, ratio: Array, taken: Array, failed: Array
    ) -> ControllerState:
        """The state after a step. The next one waits for this, so its arithmetic is short."""
        stepper, length = self._stepper, jnp.abs(attempt.step.dt)
        if stepper.most_sweeps is None:
            factor = stepper.caution * _inverse_root(ratio, stepper.order)
        else:
            # The kinks of the rough root can lock the steps to a periodic orbit. What the sweeps
            # leave undone then repeats, and adds up in any invariant that the run does not clear.
            factor = stepper.caution * jnp.exp(-jnp.log(larger(ratio, 1e-30)) / stepper.order)
            sweeps = jnp.maximum(attempt.work[0], 1).astype(factor.dtype)
            factor = smaller(factor, stepper.most_sweeps / sweeps)
        # A step that failed has no estimate. Sweeps then contract three times as fast on the next.
        allowed = jnp.where(failed, 0.3, factor.astype(length.dtype)) * length
        # Where the allowed step has been shrinking, it is likely to go on doing so.
        trend = larger(smaller(allowed * (1 / state.allowed), 1), jnp.where(taken, 0.7, 1))
        # The ceiling is back at the failed step after twelve more, so that failures stay that rare.
        ceiling = jnp.where(failed, 0.7 * length, 1.03 * state.ceiling)
        longest = self._bounded(smaller(_GREATEST_FACTOR * length, ceiling))
        next_dt = smaller(larger(allowed * trend, _LEAST_FACTOR * length), longest)
        # A step that the end of its piece cut short says little about a whole one.
        cut = taken & (2 * length < state.next_dt)
        allowed = jnp.where(taken & ~cut, allowed, state.allowed)
        return ControllerState(jnp.where(cut, state.next_dt, next_dt), allowed, ceiling)

    def _counted(
        self, before: Statistics, attempt: Attempt, taken: Array, state: ControllerState, end: Clock
    ) -> Statistics:
        times, dt = self.inputs.times, attempt.step.dt
        steps = before.steps + (taken & (dt != 0)).astype(jnp.int32)
        rejected = before.rejected + (~taken).astype(jnp.int32)
        eps = jnp.finfo(dt.dtype).eps
        elapsed = jnp.abs(times.elapsed(end)) + eps * jnp.abs(times.dt)
        stuck = ~taken & (state.next_dt < _SHORTEST_STEP * eps * elapsed)
        spent = (steps + rejected >= self._tolerance.max_steps) & ~(taken & (end.n == times.last))
        status = jnp.where(spent, Status.MAX_STEPS.code, Status.SUCCESS.code)
        is_undefined = attempt.status == Status.NOT_FINITE.code
        cause = jnp.where(is_undefined, attempt.status, Status.STEP_TOO_SMALL.code)
        # A step of under half of what its error allowed was cut short, and tells nothing of that.
        limiting = (state.allowed > 0) & (state.allowed < 2 * jnp.abs(dt))
        assert before.shortest is not None
        return before._replace(
            status=jnp.where(stuck, cause, status),
            steps=steps,
            rejected=rejected,
            shortest=jnp.where(limiting, smaller(before.shortest, state.allowed), before.shortest),
        )

    def _bounded(self, dt: Array) -> Array:
        return dt if self._tolerance.max_dt is None else smaller(dt, self._tolerance.max_dt)


def _inverse_root(ratio: Array, order: int) -> Array:
    """ratio^(−1/order) to a few percent. The bits of a float are nearly its logarithm."""
    one = (127 << 23) - (3 << 17)
    bits = lax.bitcast_convert_type(ratio.astype(jnp.float32), jnp.int32)
    return lax.bitcast_convert_type(one + ((one - bits) >> 12) * round(4096 / order), jnp.float32)
