"""Choosing the length of each step, so that its error meets a tolerance.

The error of a step is held in proportion to how far the step moves the state. The error of a run
then follows the tolerance at every order, and does not depend on the units of time or of the state.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from clebschjax._control import when
from clebschjax.methods.dynamics import Dynamics, largest_in_group
from clebschjax.methods.error import linear_error, local_error
from clebschjax.methods.scheme import Step
from clebschjax.methods.stages.solver import Stages

# Errors add up, and most orbits shear, so a step gets only this share of the tolerance.
_SHARE = 0.25
# Without atol, an entry counts as no smaller than this fraction of the largest of its kind.
_SMALLEST_ENTRY = 1e-3
# A step counts as moving the state by at least this fraction.
_SMALLEST_MOVE = 1e-4
_ROUNDINGS = 4
_CAUTION, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 4.0
_FIRST_MOVE = 0.1
# Sweeps contract in proportion to the step, and must stay well short of their limit. After a close
# guess so many would be too slow to end at round-off, and fewer are allowed.
_MOST_SWEEPS, _MOST_AFTER_A_CLOSE_GUESS = 38, 26


class Tolerance(NamedTuple):
    """What the user asked for. `atol` has an entry for each of the state, or is None."""

    rtol: Array
    atol: Array | None
    max_steps: Any


class Pace(NamedTuple):
    """The longest step to try next, and what the error of the last step allowed.

    The `ceiling` lies below the last step that could not be solved, and rises slowly.
    """

    reach: Array
    allowed: Array
    ceiling: Array


def first_pace(dynamics: Dynamics, step: Step, u: Array) -> Pace:
    """A step that moves each part of the state a little, given one that spans the whole run."""
    groups = dynamics.algebra.dim, *dynamics.groups
    size = largest_in_group(jnp.abs(u), groups)
    speed = largest_in_group(jnp.abs(dynamics.velocity(step.t, u, step.args)), groups)
    time = jnp.where((size > 0) & (speed > 0), size / jnp.where(speed > 0, speed, 1), jnp.inf).min()
    span = jnp.abs(step.dt)
    reach = jnp.clip(_FIRST_MOVE * time.astype(span.dtype), 1e-9 * span, span / 64)
    return Pace(reach, jnp.zeros_like(reach), jnp.full_like(reach, jnp.inf))


def error_ratio(
    dynamics: Dynamics, tolerance: Tolerance, step: Step, u: Array, changes: Array
) -> Array:
    """The error of a step over what it may be, given its changes up to each stage and its end."""
    precision = jnp.finfo(u.dtype)
    moves, sizes = jnp.abs(changes).max(axis=0), jnp.abs(u[None] + changes).max(axis=0)
    largest = largest_in_group(sizes, (dynamics.algebra.dim, *dynamics.groups)) + precision.tiny
    sizes += _SMALLEST_ENTRY * largest + precision.tiny
    allowed = tolerance.rtol * sizes + (0 if tolerance.atol is None else tolerance.atol)
    move = (moves / sizes).max()
    allowed *= _SHARE * jnp.clip(move, _SMALLEST_MOVE, 1)
    # No step can do better than the rounding of the state, or that of the time.
    noise = precision.eps * largest
    if not dynamics.autonomous:
        blur = jnp.finfo(step.t.dtype).eps * jnp.abs(step.t / jnp.where(step.dt == 0, 1, step.dt))
        noise += 8 * moves * blur.astype(u.dtype)
    errors = jnp.abs(local_error(dynamics, step, u, changes))
    ratio = (errors / (allowed + _ROUNDINGS * noise + precision.tiny)).max()

    # At an equilibrium any step would do for the state, but not for its derivatives.
    def of_tangents() -> Array:
        error = linear_error(dynamics, step, u, len(changes) - 1)
        return jnp.maximum(ratio, error / (_SHARE * tolerance.rtol + precision.eps))

    return when(move < _SMALLEST_MOVE, of_tangents, ratio)


def next_pace(pace: Pace, length: Array, ratio: Array, stages: Stages, continues: bool) -> Pace:
    """The pace after a step of some length, by a scheme that `continues` its polynomial or not.

    The error ratio is NaN if the step could not be solved.
    """
    order = 2 * len(stages.unknowns)
    factor = _CAUTION * jnp.exp(-jnp.log(jnp.maximum(ratio, 1e-30)) / order)
    limit = _MOST_AFTER_A_CLOSE_GUESS if continues else _MOST_SWEEPS
    most = limit / jnp.maximum(stages.sweeps, 1).astype(ratio.dtype)
    factor = jnp.where(jnp.isnan(ratio), 0.3, jnp.minimum(factor, most)).astype(length.dtype)
    allowed, accepted = length * factor, ratio <= 1
    # Where the allowed step has been shrinking, it is likely to go on doing so.
    trend = jnp.where(accepted & (allowed < pace.allowed), allowed / pace.allowed, 1)
    factor = jnp.clip(factor * jnp.maximum(trend, 0.7), _LEAST_FACTOR, _GREATEST_FACTOR)
    # A step that the end of its piece cut short says little about a whole one.
    cut = accepted & (2 * length < pace.reach)
    ceiling = jnp.where(jnp.isnan(ratio), 0.7 * length, 1.03 * pace.ceiling)
    reach = jnp.where(cut, pace.reach, jnp.minimum(length * factor, ceiling))
    return Pace(reach, jnp.where(accepted & ~cut, allowed, pace.allowed), ceiling)
