"""What happens where events fire: a point with derivatives, an entry in the log, and resets."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.stepping.events.conditions import condition_values
from clebschjax.stepping.interior import Interior
from clebschjax.stepping.problem import Inputs, Problem
from clebschjax.stepping.state import blank_rows, write_row


class Firing(NamedTuple):
    """Which events fire at a fraction of a step, and the time and the state there."""

    fired: Array
    fraction: Array
    t: Array
    u: Array


class Log(NamedTuple):
    """Firings in the order of the run.

    Attributes:
        rows: For each event, which of them are its own.
    """

    firings: Firing
    rows: list[Array]


def blank_log(problem: Problem, firing: Firing) -> Log:
    capacities = [rule.capacity for rule in problem.events]
    rows = [jnp.full(capacity, sum(capacities), jnp.int32) for capacity in capacities]
    return Log(blank_rows(firing, sum(capacities), jnp.nan), rows)


def needs_entry(problem: Problem, fired: Array, counts: Array) -> Array:
    """Whether any of the events that fire still has room."""
    return jnp.any(fired & (counts < np.array([x.capacity for x in problem.events], np.int32)))


def logged(log: Log, entry: Array, counts: Array, firing: Firing, wanted: Array) -> Log:
    """The log with a firing as some entry, after each event has fired so often."""
    pairs = zip(log.rows, counts, firing.fired, strict=True)
    rows = [write_row(rows, count, entry, wanted & fired) for rows, count, fired in pairs]
    return Log(write_row(log.firings, entry, firing, wanted), rows)


def located(interior: Interior, firing: Firing, wanted: Array, order: int) -> tuple[Array, Array]:
    """The time and the state of a firing again, with their derivatives up to some order.

    It moves with the zero of the first condition that fired, and otherwise with the step's end.
    From the zero itself, each of Newton's steps changes no value and gets one more order right.
    """
    problem, fraction = interior.problem, lax.stop_gradient(firing.fraction)
    conditions = [k for k, rule in enumerate(problem.events) if rule.condition is not None]
    if not conditions:
        return interior.time(fraction), interior.state(fraction, wanted)

    def at(interior: Interior, fraction: Array) -> tuple[Array, Array, Array]:
        t, u = interior.time(fraction), interior.state(fraction, wanted)
        values, leading = condition_values(problem, interior.inputs, t, u), fraction - 1
        for k in reversed(conditions):
            leading = jnp.where(firing.fired[k], values[k].astype(fraction.dtype), leading)
        return t, u, leading

    fixed = interior.without_derivatives()
    fixed = replace(fixed, unlift=lambda y: fixed.stepper.space.project(y.value, fixed.step.scale))
    _, (of_t, of_u, slope) = jax.jvp(partial(at, fixed), (fraction,), (jnp.ones_like(fraction),))
    for _ in range(order):
        t, u, value = at(interior, fraction)
        change = (lax.stop_gradient(value) - value) * jnp.where(slope == 0, 0, 1 / slope)
        fraction += change
    return t + of_t * change, u + of_u * change.astype(u.dtype)


def after_resets(problem: Problem, inputs: Inputs, fired: Array, t: Array, u: Array) -> Array:
    """The state that the resets of the events that fired make of u, one after another."""
    for k, rule in enumerate(problem.events):
        if (reset := rule.reset) is not None:
            # One that does not fire need not be defined here, and must not spoil a gradient.
            own_t, own_u, *args = (
                lax.select(fired[k], x, lax.stop_gradient(x)) for x in (t, u, *inputs.args)
            )
            (new,) = problem.evaluate(reset, inputs._replace(args=args), own_t, own_u)
            u = lax.select(fired[k], new, u)
    return u
