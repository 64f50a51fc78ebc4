"""The projection of a whole state: onto its attitude's group, its Casimirs and then its energy.

The levels are carried through a run, so that their round-off does not add up. Within a step the
energy is h at the time of the step's start. That is a function of the state alone, whose rate the
equations give, however h jumps in time.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.algebra.blocks import block_means
from clebschjax.core.derivatives import with_tangent_of
from clebschjax.core.masked import choose, repeat, repeat_reversibly
from clebschjax.methods.dynamics import Dynamics, Invariants
from clebschjax.methods.projection.newton import (
    Metric,
    Target,
    dot,
    newton_move,
    rate_along,
    size_of_terms,
)
from clebschjax.methods.step import Step, Sum

# One iteration is the rule. On a singular orbit each only halves the distance.
_MOST_ITERATIONS = 12
# The energy is left alone within so many roundings, which covers what the Casimirs leave.
_ENERGY_ROUNDINGS = 3
# A level that may move is given up once the state is so many roundings away from it.
_STRAYED = 16
# The round-off of a segment explains so many roundings of an invariant, and of the state. Sweeps
# bound a sum over all entries, so the worst of many gets more, by the fourth root of their number.
_EXPLAINED = 200


class Goal(NamedTuple):
    """What a state within a step is moved onto.

    Attributes:
        target: That of the Casimirs, and last of the energy.
        attitude: The defects of the rotations.
        limit: The longest relative move for any one invariant.
    """

    target: Target
    attitude: list[Array]
    limit: Array


@dataclass(frozen=True)
class Projection:
    """That of some dynamics, with the energy at one time and for given arguments."""

    dynamics: Dynamics
    t: Array
    args: Any

    @classmethod
    def at(cls, dynamics: Dynamics, step: Step) -> "Projection":
        """That with the energy at the start of a step."""
        return cls(dynamics, step.times_inside(np.zeros(1))[0], step.args)

    @property
    def _known(self) -> Invariants:
        assert self.dynamics.invariants is not None
        return self.dynamics.invariants

    def levels(self, u: Array) -> tuple[Array, Array]:
        """The Casimirs and any energy of a state, and their rounding errors."""
        mu, x = self.dynamics.split(u)
        metric = self._metric(mu)
        values, terms = self._known.casimirs.values(mu, metric)
        if self._known.energy is not None:
            energy, gradient, *_ = self._energy(mu, x)
            values = jnp.append(values, energy)
            terms = jnp.append(terms, size_of_terms(gradient, metric))
        return values, jnp.finfo(u.dtype).eps * (terms + jnp.abs(values))

    def anchored(self, levels: Sum, u: Array) -> Sum:
        """The levels that a step from u starts with. Their derivatives are those of u's own."""
        values, rounding = self.levels(u)
        if not self._known.are_constant:
            strayed = ~(jnp.abs(values - levels.value) <= _STRAYED * rounding)
            strayed &= (jnp.arange(len(values)) == len(values) - 1) | bool(self.dynamics.force)
            levels = Sum(
                jnp.where(strayed, values, levels.value), jnp.where(strayed, 0, levels.error)
            )
        value, error = lax.stop_gradient(levels)
        return Sum(with_tangent_of(value, values), error)

    def rates(self, u: Array, velocity: Array, force: Array | None) -> Array:
        """How fast the levels move. The bracket adds nothing to the rate of a Casimir."""
        (mu, x), casimirs = self.dynamics.split(u), self._known.casimirs
        gradient = jnp.concatenate(self._energy(mu, x)[1:])
        still = jnp.zeros(casimirs.shape[0], u.dtype)
        return jnp.append(
            still if force is None else casimirs.rates(mu, force), rate_along(gradient, velocity)
        )

    def attitude_targets(self, u: Array) -> list[Array]:
        attitude, (_, x) = self._known.attitude, self.dynamics.split(u)
        return [] if attitude is None or x is None else attitude.targets(x)

    def correction(self, u: Array, goal: Goal, active: Array, reversible: bool) -> Array:
        """The move from u to the goal, in a form that has a reverse mode if that is asked for."""

        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            total, going, count = state
            move, again = self._move(u + total, goal)
            more = going & again & (count < _MOST_ITERATIONS - 1)
            return choose(going, total + move, total), more, count + 1

        start = jnp.zeros_like(u), active, jnp.int32(0)
        if reversible:
            return repeat_reversibly(lambda state: state[1], iterate, start, _MOST_ITERATIONS)[0]
        return repeat(lambda state: state[1], iterate, start)[0]

    def clearing(self, u: Array, levels: Array) -> tuple[Array, Array]:
        """The move that takes a segment's round-off out of constant invariants, and their levels.

        An error that round-off does not explain stays in the state, and so becomes part of its
        level. The round-off of later segments is then cleared as before.
        """
        (values, rounding), explained = self.levels(u), _EXPLAINED * len(u) ** 0.25
        levels = jnp.where(jnp.abs(values - levels) <= explained * rounding, levels, values)
        limit = jnp.asarray(explained * jnp.finfo(u.dtype).eps)
        move, _ = self._move(u, Goal(Target(levels, jnp.zeros_like(levels)), [], limit))
        # An invariant may overflow where the state does not.
        return jnp.where(jnp.isfinite(move), move, 0), levels

    def _move(self, u: Array, goal: Goal) -> tuple[Array, Array]:
        """One iteration, and whether its square is more than round-off."""
        (mu, x), eps = self.dynamics.split(u), jnp.finfo(u.dtype).eps
        turn = None if x is None else jnp.zeros_like(x)
        if self._known.attitude is not None:
            assert x is not None
            turn = self._known.attitude.move(x, goal.attitude)
            x += turn
        metric, casimirs = self._metric(mu), self._known.casimirs
        target = Target(*(part[: casimirs.shape[0]] for part in goal.target))
        if self._known.energy is None:
            move, _ = casimirs.restore(mu, metric, target, jnp.zeros_like(mu), goal.limit)
        else:
            energy, gradient, *_ = self._energy(mu, x)
            level, uncertainty = (part[-1] for part in goal.target)
            move, along = casimirs.restore(mu, metric, target, gradient, goal.limit)
            excess, terms = energy - level + dot(gradient, move), size_of_terms(gradient, metric)
            noise = uncertainty + _ENERGY_ROUNDINGS * eps * (terms + jnp.abs(level))
            move += newton_move(along, excess, terms, noise, metric, goal.limit)[0]
        again = jnp.any(move**2 > 4 * eps * metric.square)
        if turn is None:
            return move, again
        return jnp.concatenate([move, turn]), again | jnp.any(turn**2 > eps / 4)

    def _metric(self, mu: Array) -> Metric:
        return Metric(*(block_means(self.dynamics.algebra, x) for x in (jnp.abs(mu), mu * mu)))

    def _energy(self, mu: Array, x: Array | None) -> list[Array]:
        return _traced_once(self._known.energy, self.t, mu, x, self.args)


_traced_once = jax.jit(lambda function, *point: function(*point), static_argnums=0)
