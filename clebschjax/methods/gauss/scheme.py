"""The stage equations of one step of a Gauss method."""

from abc import ABC, abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array

from clebschjax.methods.dynamics import Dynamics, Function
from clebschjax.methods.gauss.tableau import Tableau
from clebschjax.methods.step import Scale, StateSpace, Step, power_of_two


class Scheme(StateSpace, ABC):
    """A step y ↦ y + increment(K, y), where K solves the stage equations K = sweep(K, y).

    The unknowns K are proportional to dt for short steps, and are compared with one.

    Attributes:
        shape: The shape of K, with the stages first.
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
        """A force may be what sets it."""
        mu, x = self.dynamics.split(u)
        size = jnp.abs(mu)
        if self.dynamics.force is not None:
            push = step.length * self.dynamics.force(step.t + step.dt / 2, mu, x, step.args)
            size = jnp.maximum(size, jnp.abs(push))
        return Scale(power_of_two(size.max()))

    def is_sound(self, y: Array) -> Array:
        """Whether the scheme can go on from this state."""
        return jnp.all(jnp.isfinite(y))

    def at_stages(self, function: Function, step: Step, mus: Array, factor: Any = 1) -> Array:
        """factor·dt·b_i·function(t_i, μ_i, x_i) for each stage i."""
        values = step.sample(function, self.tableau.nodes, self.tableau.mix_by_parity, mus)
        return (factor * step.length * self.tableau.weights)[:, None] * values
