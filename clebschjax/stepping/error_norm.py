"""The error of a step over what it may be: the tolerance, plus what rounding explains.

Every size is taken from the state itself, so no unit of time or of the state matters.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.arrays import larger, largest_size, smaller
from clebschjax.core.masked import when
from clebschjax.methods.dynamics import generic_direction
from clebschjax.methods.stepper import AdaptiveStepper, Attempt, Estimate
from clebschjax.stepping.problem import Inputs

# Errors add up, and most orbits shear, so a step gets only this share of the tolerance.
_SHARE = 0.25
# A step gets at least this share of that, however little it moves the state.
_LEAST_MOTION = 1e-4
# An estimate is a difference of rounded sums. So many roundings of it no shorter step would remove.
_ROUNDINGS = 4
# Tangents get so many times the tolerance, so that they hold back only steps that miss something.
_SLACK_OF_TANGENTS = 4


class ErrorNorm:
    """That of a run whose inputs have no derivative.

    Args:
        probed: If the run is differentiated, the places of the args that it is differentiated by.
            Its steps then resolve its tangents too, of which the state may show nothing.
    """

    def __init__(
        self, stepper: AdaptiveStepper, inputs: Inputs, probed: Sequence[int] | None
    ) -> None:
        assert inputs.tolerance is not None
        self._stepper, self._dynamics, self._probed = stepper, stepper.dynamics, probed
        self._inputs, self._tolerance = inputs, inputs.tolerance

    def ratio(self, attempt: Attempt, active: Array) -> Array:
        estimate = self._stepper.estimate(attempt)
        noise = self._rounding(attempt, estimate.size)
        from_zero = self._dynamics.largest(jnp.abs(attempt.start.value)) == 0
        ratio = self._ratio(attempt, estimate, noise, from_zero)
        dynamics, differentiated = self._dynamics, self._probed is not None

        def with_tangents() -> Array:
            return jnp.maximum(ratio, self._tangent_ratio(attempt, estimate.size, noise))

        # In a plain system the velocity is a tangent, and stands for the others while it is large.
        if differentiated and (self._probed or dynamics.groups or not dynamics.autonomous):
            return with_tangents()
        # A tiny oscillation is a tangent too, and unless something damps it, it has to be followed.
        if differentiated or not (dynamics.groups or dynamics.force):
            return when(active & (estimate.motion < _LEAST_MOTION), with_tangents, ratio)
        return ratio

    def _ratio(self, attempt: Attempt, estimate: Estimate, noise: Array, from_zero: Array) -> Array:
        rtol, atol = self._tolerance[:2]
        allowed = rtol * estimate.size if atol is None else rtol * estimate.size + atol
        allowed *= _SHARE * smaller(larger(estimate.motion, _LEAST_MOTION), 1)
        # The time is rounded too. That is all that bounds the error of what sets in from zero.
        step, span = attempt.step, jnp.abs(self._inputs.times.dt)
        rate = 8 * jnp.finfo(step.t.dtype).eps / jnp.where(step.dt == 0, 1, jnp.abs(step.dt))
        blur = jnp.where(from_zero, (rate * span).astype(noise.dtype), 0)
        if not self._dynamics.autonomous:
            blur += (rate * jnp.abs(step.t)).astype(noise.dtype)
        allowed += _ROUNDINGS * (noise + blur * estimate.change) + jnp.finfo(noise.dtype).tiny
        ratio = largest_size(estimate.error * (1 / allowed))
        return ratio if estimate.defect is None else jnp.maximum(ratio, estimate.defect)

    def _rounding(self, attempt: Attempt, size: Array) -> Array:
        """That of the state, and what the step passes on of it from one part to another.

        A part that settles at zero is then driven by nothing else.
        """
        dynamics, step, u = self._dynamics, attempt.step, attempt.end.value
        own = jnp.finfo(size.dtype).eps * dynamics.largest(size)
        if not dynamics.groups:
            return own

        def passed_on(_: Array, noise: Array) -> Array:
            velocity = partial(dynamics.velocity, step.t + step.dt / 2, args=step.args)
            _, rate = jax.jvp(velocity, (u,), (generic_direction(u) * noise,))
            rate = jnp.where(jnp.isfinite(rate), jnp.abs(rate), 0)
            return own + jnp.abs(step.length) * dynamics.largest(rate)

        return lax.fori_loop(0, 2, passed_on, own)

    def _tangent_ratio(self, attempt: Attempt, size: Array, noise: Array) -> Array:
        """The larger of those for a change of the state and for one of the args.

        The two are apart since their units are, and each is as large as what it changes.
        """
        is_sizable = size > jnp.finfo(size.dtype).tiny ** 0.5
        of_u = generic_direction(size) * jnp.where(is_sizable, size, 1)
        of_args = {k: _change_of(self._inputs.args[k]) for k in self._probed or ()}

        def along_one(by_args: Array) -> Array:
            changes = {k: jnp.where(by_args, x, 0) for k, x in of_args.items()}
            estimate = self._stepper.estimate_tangent(attempt, jnp.where(by_args, 0, of_u), changes)
            estimate = estimate._replace(size=_SLACK_OF_TANGENTS * estimate.size)
            ratio = self._ratio(attempt, estimate, noise, by_args)
            # A derivative that does not exist is no reason to fail the run.
            return jnp.where(jnp.isfinite(ratio), ratio, 0)

        return lax.map(along_one, jnp.arange(1 + bool(of_args)) == 1).max()


def _change_of(array: Array) -> Array:
    size = jnp.abs(array).max(initial=0)
    return generic_direction(array) * jnp.where(size > 0, size, 1).astype(array.dtype)
