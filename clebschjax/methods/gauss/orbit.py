"""What the schemes that move μ along its coadjoint orbit have in common."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

from jax import Array

from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.step import Step

Velocity = Callable[[Array], Array]
"""Maps the states at the stages to the x_i = sign·dt·b_i·Dh, which move μ by −ad*_x μ."""


class OrbitScheme(Scheme):
    """A scheme that sees the Hamiltonian only through a `Velocity`, and ignores forcing."""

    @abstractmethod
    def follow(
        self, unknowns: Array, y: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array, Array]:
        """A sweep with any velocity. Returns the new unknowns, and μ and x at the stages."""

    def velocity(self, step: Step, mus: Array) -> Array:
        return self.at_stages(self.dynamics.gradient, step, mus, self.dynamics.sign)

    def sweep(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array]:
        return self.follow(unknowns, y, step.scale.mu, partial(self.velocity, step))[:2]
