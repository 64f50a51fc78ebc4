"""What the driver needs to know about a method: its stage equations, for one state."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.layout import xla


class Step(NamedTuple):
    """The circumstances of one step.

    Attributes:
        t: The time at its start.
        dt: Its length.
        scale: A power of two near the size of μ. Schemes divide by it to make their unknowns
            free of units, so that one test of convergence serves at any scale.
        args: What the Hamiltonian and the forcing take.
    """

    t: Array
    dt: Array
    scale: Array
    args: Any


class Scheme(ABC):
    """A step y ↦ y + increment(K, y), where K solves the stage equations K = sweep(K, y).

    The state y is μ, unless the scheme overrides `enter`, `project` and `leave`. The unknowns K
    are proportional to dt for short steps, and are compared with one.

    Attributes:
        shape: The shape of K, with the stages first. It has no entries in an explicit scheme.
        state_size: The length of y.
        work: About how many multiplications a sweep takes, without the Hamiltonian's.
        extrapolation: The matrix over the stages that predicts the next K, if there is one.
        backward_extrapolation: The same for the adjoint equations, which run backward.
    """

    shape: tuple[int, int]
    state_size: int
    work: float
    extrapolation: np.ndarray | None = None
    backward_extrapolation: np.ndarray | None = None

    @property
    def takes_long_steps(self) -> bool:
        """Whether the scheme continues its own polynomial, at an order meant for long steps."""
        return self.extrapolation is not None and self.shape[0] > 3

    def can_unroll(self, derivatives: int) -> bool:
        """Whether the scheme is small enough to unroll, when it is differentiated so often."""
        return xla.can_unroll(self.work, self.shape[0] * self.shape[1], derivatives)

    def for_arrays(self) -> Self:
        """The same scheme, in the form that suits a layout that is not unrolled."""
        return self

    @abstractmethod
    def sweep(self, unknowns: Array, y: Array, step: Step) -> Array:
        """The right-hand side of the stage equations."""

    @abstractmethod
    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        """The change of y over the step, in which K enters only by its sum over the stages."""

    def size(self, mu: Array, t: Array, dt: Array, args: Any) -> Array:
        """How large μ is in the steps that follow, from which the driver takes the scale."""
        return jnp.max(jnp.abs(mu))

    def enter(self, mu: Array, scale: Array) -> tuple[Array, Array]:
        """The state y over μ, and whether the scheme can start from it."""
        return mu, jnp.array(True)

    def project(self, y: Array, scale: Array) -> Array:
        """The μ under a state."""
        return y

    def leave(self, entry: "Sum", start: Array, y: "Sum", scale: Array) -> "Sum":
        """As `project`, to more than working precision. The run entered at μ = `entry`."""
        return y

    def carried(self, entry: "Sum", start: Array) -> "Sum":
        """The compensated sum that holds the state `start`, on entering at μ = `entry`."""
        return entry

    def is_sound(self, y: Array) -> Array:
        """Whether the scheme can go on from this state."""
        return jnp.all(jnp.isfinite(y))


class Sum(NamedTuple):
    """A running sum, with the part that rounding has so far left out of its value."""

    value: Array
    error: Array

    def plus(self, increment: Array) -> "Sum":
        """Add an increment by Kahan's compensated summation."""
        owed = increment + self.error
        value = self.value + owed
        return Sum(value, owed - (value - self.value))
