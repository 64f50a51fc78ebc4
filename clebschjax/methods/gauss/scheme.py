"""What a run needs to know about a method: the stage equations of one step."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.methods.dynamics import Dynamics, Function, at_points
from clebschjax.methods.gauss.tableau import Tableau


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
        inside = 8 * (rounding + float(jnp.finfo(self.scale.mu.dtype).eps) * self.dt)
        sides = (nodes == 0).astype(self.dt.dtype) - (nodes == 1)
        return self.times(nodes) + lax.stop_gradient(inside) * sides

    def sample(self, function: Function, nodes: np.ndarray, mix: Any, mus: Array) -> Array:
        """A function at some nodes. `mix` takes increments and a start to the values there."""
        xs = None if self.x is None else mix(self.x[1], self.x[0])
        return at_points(
            partial(function, inputs=self.args), function.cost, self.times(nodes), mus, xs
        )


class Sum(NamedTuple):
    """A running sum, with the part that rounding has so far left out of its value."""

    value: Array
    error: Array

    def plus(self, increment: Array) -> "Sum":
        """Add an increment by Kahan's compensated summation."""
        owed = increment + self.error
        value = self.value + owed
        return Sum(value, owed - (value - self.value))


class Scheme(ABC):
    """A step y ↦ y + increment(K, y), where K solves the stage equations K = sweep(K, y).

    The state y is u, unless the scheme overrides `enter`, `project` and `leave`. The unknowns K
    are proportional to dt for short steps, and are compared with one.

    Attributes:
        shape: The shape of K, with the stages first. It has no entries in an explicit scheme.
        continues: Whether K are the increments of one polynomial, which predicts the next K.
    """

    shape: tuple[int, int]
    continues = False

    def __init__(self, dynamics: Dynamics, tableau: Tableau) -> None:
        self.dynamics, self.tableau = dynamics, tableau

    @abstractmethod
    def sweep(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array]:
        """The right-hand side of the stage equations, and the state u at each stage."""

    @abstractmethod
    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        """The change of y over the step, in which K enters only by its sum over the stages."""

    def for_control(self) -> "Scheme":
        """The scheme to use if a step that it declines can be made shorter."""
        return self

    def defect(self, unknowns: Array, y: Array, step: Step) -> Array | None:
        """How far a solved step is from what the scheme promises. It may be up to one."""
        return None

    def scale(self, u: Array, step: Step) -> Scale:
        """The scale for this step and some that follow. A force may be what sets it."""
        mu, x = self.dynamics.split(u)
        size = jnp.abs(mu)
        if self.dynamics.force is not None:
            push = step.length * self.dynamics.force(step.t + step.dt / 2, mu, x, step.args)
            size = jnp.maximum(size, jnp.abs(push))
        return Scale(power_of_two(size.max()))

    def enter(self, u: Sum, scale: Scale) -> tuple[Sum, Any]:
        """The state y over u, and whether the scheme can start from it."""
        return u, True

    def project(self, y: Array, scale: Scale) -> Array:
        """The u under a state."""
        return y

    def leave(self, entry: Sum, start: Array, y: Sum, scale: Scale) -> Sum:
        """As `project`, to more than working precision. The run entered at `entry` as `start`."""
        return y

    def is_sound(self, y: Array) -> Array:
        """Whether the scheme can go on from this state."""
        return jnp.all(jnp.isfinite(y))

    def at_stages(self, function: Function, step: Step, mus: Array, factor: Any = 1) -> Array:
        """factor·dt·b_i·function(t_i, μ_i, x_i) for each stage i."""
        values = step.sample(function, self.tableau.nodes, self.tableau.mix_by_parity, mus)
        return (factor * step.length * self.tableau.weights)[:, None] * values


def power_of_two(size: Array) -> Array:
    """A size with its mantissa cleared, and well within the range of its type. One for zero."""
    precision = jnp.finfo(size.dtype)
    limit = 2.0 ** (precision.maxexp * 7 // 8)
    size = jnp.clip(jnp.where(size > 0, size, 1), 1 / limit, limit)
    bits = lax.bitcast_convert_type(size, f"int{precision.bits}")
    return lax.bitcast_convert_type(bits & -(1 << precision.nmant), size.dtype)
