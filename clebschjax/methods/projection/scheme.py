"""One step of `Projected`: its stages, its projection, its error and its dense output.

Levels that move are integrated with the state, as further entries of each slope.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.algebra.products import count_sites
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.projection.invariants import Goal, Projection
from clebschjax.methods.projection.newton import Target
from clebschjax.methods.runge_kutta import combine, explicit_tableau, interpolate
from clebschjax.methods.step import Step, Sum

# Beyond so many operations in all, or for each site of a lattice, the stages are a loop. Written
# out they run faster, but each is compiled anew.
_WRITTEN_OUT = 6000


class Slopes(NamedTuple):
    """The stages of a step, the levels that it started from, and what it is moved onto."""

    slopes: list[Array]
    levels: Sum
    goal: Goal


class ProjectedScheme:
    """An explicit pair of some order, with the projection of its steps."""

    def __init__(self, dynamics: Dynamics, order: int) -> None:
        assert dynamics.invariants is not None and dynamics.invariants.energy is not None
        self.dynamics, self.order, self.tableau = dynamics, order, explicit_tableau(order)
        self.levels_move = not dynamics.invariants.are_constant
        cost = dynamics.cost + self.levels_move * 3 * dynamics.invariants.energy_cost
        cost //= count_sites(dynamics.algebra) or 1
        self._rolled = self.tableau.stages * cost > _WRITTEN_OUT and order > 2
        # Through `jit`, each is traced once however often it is used.
        self._slope = jax.jit(self._slope_at)
        self.correction = jax.jit(self._correction, static_argnums=4)

    def stages(self, u: Array, levels: Sum, step: Step, limit: Array | None) -> Slopes:
        """Without a `limit` for the relative move of a projection, it follows from the error."""
        dynamics, slopes = self.dynamics, self.slopes(u, step)
        projection = Projection.at(dynamics, step)
        levels = projection.anchored(levels, u)
        error, uncertainty = self._split(jnp.abs(combine(self.tableau.errors[0], slopes)))
        if limit is None:
            (errors, _), (sizes, _) = (dynamics.split(dynamics.means(x)) for x in (error, abs(u)))
            relative = jnp.where(sizes > 0, errors / jnp.where(sizes > 0, sizes, 1), 0).max()
            # The true error may be some times its estimate, or be all round-off.
            limit = 10 * relative + jnp.finfo(u.dtype).eps ** 0.75
        if uncertainty is None:
            uncertainty = jnp.zeros_like(levels.value)
        uncertainty, limit = lax.stop_gradient((uncertainty, limit))
        goal = Goal(Target(levels.value, uncertainty), projection.attitude_targets(u), limit)
        return Slopes(slopes, levels, goal)

    def slopes(
        self, u: Array, step: Step, known: list[Array] | None = None, rolled: bool = False
    ) -> list[Array]:
        """Those of the step, or given these, those of its dense output too."""
        tableau, frozen = self.tableau, Projection.at(self.dynamics, step).t

        def slope(t: Array, state: Array) -> Array:
            return self._slope(t, self._split(state)[0], frozen, step.length, step.args)

        if known is not None:
            times = step.times_inside(tableau.nodes[tableau.stages :])
        else:
            times = step.times_inside(tableau.nodes[1 : tableau.stages])
            known = [self._slope(frozen, u, frozen, step.length, step.args)]
        start = jnp.pad(u, (0, len(known[0]) - len(u))) if self.levels_move else u
        return tableau.slopes(slope, start, times, known, rolled or self._rolled)

    def change(self, slopes: list[Array]) -> Array:
        """That of the state over the step, before it is projected."""
        return self._split(combine(self.tableau.weights, slopes))[0]

    def error(self, slopes: list[Array]) -> Array:
        """The size of the local error in each block. Of two estimates, one scales the other."""
        fine, *coarse = (
            self.dynamics.means(jnp.abs(self._split(combine(row, slopes))[0]))
            for row in self.tableau.errors
        )
        if not coarse:
            return fine
        # The weight of a tenth is that of Dormand and Prince's code DOP853.
        return fine * (fine / (fine + 0.1 * coarse[0] + jnp.finfo(fine.dtype).tiny))

    def bend(self, slopes: list[Array]) -> Array:
        """How much the slope of the state changes over the step."""
        return self._split(slopes[self.tableau.stages - 1] - slopes[0])[0]

    def advance(
        self, y: Sum, stages: Slopes, step: Step, active: Array, reversible: bool
    ) -> tuple[Sum, Sum, Array]:
        """The state and the levels after the step, and the move that projected the state."""
        change, rise = self._split(combine(self.tableau.weights, stages.slopes))
        levels = stages.levels if rise is None else stages.levels.plus(rise)
        goal = stages.goal._replace(target=stages.goal.target._replace(level=levels.value))
        move = self.correction(y.plus(change).value, goal, step, active, reversible)
        return y.plus(change + move), levels, move

    def polynomial(self, u: Array, slopes: list[Array], step: Step) -> Array:
        """The coefficients of the dense output."""
        slopes = self.slopes(u, step, slopes)
        return jnp.stack([combine(row, slopes) for row in self.tableau.dense])

    def within(
        self, y: Sum, polynomial: Array, goal: Goal, step: Step, fraction: Array, *how: Any
    ) -> Sum:
        """The projected state at a fraction of the step. `how` is as for `advance`."""
        change, rise = self._split(interpolate(polynomial, fraction))
        if rise is not None:
            goal = goal._replace(target=goal.target._replace(level=goal.target.level + rise))
        return y.plus(change + self.correction(y.plus(change).value, goal, step, *how))

    def _correction(
        self, u: Array, goal: Goal, step: Step, active: Array, reversible: bool
    ) -> Array:
        return Projection.at(self.dynamics, step).correction(u, goal, active, reversible)

    def _slope_at(self, t: Array, u: Array, frozen: Array, dt: Array, args: Any) -> Array:
        velocity, force = self.dynamics.velocity_and_force(t, u, args)
        if self.levels_move:
            rates = Projection(self.dynamics, frozen, args).rates(u, velocity, force)
            velocity = jnp.concatenate([velocity, rates])
        return dt * velocity

    def _split(self, slope: Array) -> tuple[Array, Array | None]:
        """The entries for the state, and those for the levels if they move."""
        size = self.dynamics.size
        return (slope[:size], slope[size:]) if self.levels_move else (slope, None)
