"""What the schemes that move μ along its coadjoint orbit have in common."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from clebschjax.algebra.structure import MAX_TABLE_DIM
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.scheme import Scheme, Step
from clebschjax.methods.tableau import Tableau

Velocity = Callable[[Array], Array]
"""Maps the states at the stages to the x_i = sign·dt·b_i·Dh, which move μ by −ad*_x μ."""


def at_stages(function: Callable[..., Array], tableau: Tableau, step: Step, mus: Array) -> Array:
    """dt·b_i·function(t_i, μ_i, args) for each stage i."""
    times = step.t + step.dt * tableau.nodes
    values = jax.vmap(function, (0, 0, None))(times, mus, step.args)
    return (step.dt * tableau.weights)[:, None] * values


def velocities(system: LiePoissonSystem, tableau: Tableau, step: Step, mus: Array) -> Array:
    """The `Velocity` of a system."""
    return system.sign * at_stages(jax.grad(system.energy, argnums=1), tableau, step, mus)


def bracket_work(system: LiePoissonSystem) -> float:
    """The multiplications in one bracket, or infinity if they are too many to unroll."""
    algebra = system.algebra
    if algebra.dim > MAX_TABLE_DIM:
        return np.inf
    return int(np.count_nonzero(algebra.structure_constants))


class OrbitScheme(Scheme):
    """A scheme on μ that sees the Hamiltonian only through a `Velocity`, and ignores forcing."""

    def __init__(self, system: LiePoissonSystem, tableau: Tableau) -> None:
        self.system = system
        self.tableau = tableau
        self.state_size = system.algebra.dim

    @abstractmethod
    def respond(
        self, unknowns: Array, mu: Array, scale: Array, velocity: Velocity
    ) -> tuple[Array, Array]:
        """A sweep with any velocity. Returns the new unknowns, and the velocities that it used."""

    def sweep(self, unknowns: Array, y: Array, step: Step) -> Array:
        velocity = partial(velocities, self.system, self.tableau, step)
        return self.respond(unknowns, y, step.scale, velocity)[0]
