"""What every method is given for a step: its times, the scale of the state, and that state."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.methods.dynamics import Function, at_points


class Scale(NamedTuple):
    """Powers of two near the size of μ and of each entry of x.

    Schemes divide by them to make their unknowns free of units, so that one test of convergence
    serves at any scale.
    """

    mu: Array
    x: Array | None = None


class Step(NamedTuple):
    """The circumstances of one step.

    Attributes:
        t: The time at its start, which may be more precise than the state.
        dt: Its length.
        window: The least and the greatest time that lie between the jumps around it, if any.
        args: What the functions of the system take.
        scale: The size of the state.
        x: The extra states at its start, and their increments at the stages, if there are any.
    """

    t: Array
    dt: Array
    window: tuple[Array, Array] | None
    args: Any
    scale: Scale
    x: tuple[Array, Array] | None = None

    @property
    def length(self) -> Array:
        """dt, in the precision of the state."""
        return self.dt.astype(self.scale.mu.dtype)

    def times(self, nodes: np.ndarray) -> Array:
        times = self.t + self.dt * nodes.astype(self.dt.dtype)
        if self.window is None:
            return times
        return times + lax.stop_gradient(jnp.clip(times, *self.window) - times)

    def times_inside(self, nodes: np.ndarray) -> Array:
        """Those at the two ends lie just inside, which puts a jump there on its proper side."""
        rounding = jnp.finfo(self.t.dtype).eps * jnp.abs(self.t) * jnp.sign(self.dt)
        # A node's time and a jump's each carry a few roundings, which this must exceed together.
        inside = 8 * (rounding + float(jnp.finfo(self.scale.mu.dtype).eps) * self.dt)
        sides = (nodes == 0).astype(self.dt.dtype) - (nodes == 1)
        return self.times(nodes) + lax.stop_gradient(inside) * sides

    def sample(self, function: Function, nodes: np.ndarray, mix: Any, mus: Array) -> Array:
        """A function at some nodes. `mix` takes increments and a start to the values there."""
        xs = None if self.x is None else mix(self.x[1], self.x[0])
        at_one = partial(function, inputs=self.args)
        return at_points(at_one, function.cost, self.times(nodes), mus, xs)


class Sum(NamedTuple):
    """A running sum, with the part that rounding has so far left out of its value."""

    value: Array
    error: Array

    @classmethod
    def exactly(cls, value: Array) -> "Sum":
        return cls(value, jnp.zeros_like(value))

    def plus(self, increment: Array) -> "Sum":
        """Add an increment by Kahan's compensated summation."""
        owed = increment + self.error
        value = self.value + owed
        return Sum(value, owed - (value - self.value))


class StateSpace:
    """Where the states y of a stepper lie. They are the run's own u, unless a subclass lifts it."""

    def scale(self, u: Array, step: Step) -> Scale:
        """The scale for a segment that starts with this step."""
        return Scale(jnp.ones((), u.dtype))

    def enter(self, u: Sum, scale: Scale) -> tuple[Sum, Any]:
        """The state y over u, and whether steps can start from it."""
        return u, True

    def project(self, y: Array, scale: Scale) -> Array:
        """The u under a state."""
        return y

    def leave(self, entry: Sum, start: Array, y: Sum, scale: Scale) -> Sum:
        """As `project`, to more than working precision. The run entered at `entry` as `start`."""
        return y


def power_of_two(size: Array) -> Array:
    """A size with its mantissa cleared, and well within the range of its type. One for zero."""
    precision = jnp.finfo(size.dtype)
    # An eighth of the exponent's range is left for the factors that multiply it or its inverse.
    limit = 2.0 ** (precision.maxexp * 7 // 8)
    size = jnp.clip(jnp.where(size > 0, size, 1), 1 / limit, limit)
    bits = lax.bitcast_convert_type(size, f"int{precision.bits}")
    return lax.bitcast_convert_type(bits & -(1 << precision.nmant), size.dtype)
