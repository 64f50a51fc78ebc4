"""Newton's iteration for the stage equations, with continuation for long steps.

Stage equations K = F(K) have several solutions when the step is long, and only the one that
shrinks to zero with the step approximates the flow. F is proportional to dt, so that solution is
the end of the path K = θ·F(K) from θ = 0 to 1. The iteration first tries to get there in one
leap from the predicted K. Wherever it does not contract briskly, it goes back and follows the path.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes
from clebschjax.layout.xla import any_lane
from clebschjax.methods.equations import Equations
from clebschjax.methods.krylov import gmres
from clebschjax.methods.predictor import Forecast, guess
from clebschjax.methods.sweeps import sweep

_MAX_ITERATIONS = 200
_SHORTEST_LEAP = 2.0**-30
_ON_THE_PATH = 1e-3
# A correction must be this much smaller than the one before it.
_CONTRACTION = 0.5


class _Search(NamedTuple):
    """Where one member is on the path, and where it was when it last knew itself to be on it."""

    theta: Array
    known_theta: Array
    last_correction: Array
    iterations: Array
    running: Array
    converged: Array


class _Move(NamedTuple):
    """What to do with the vectors after a correction."""

    arrived: Array  # The corrected K is on the path, a `leap` beyond the known point.
    leap: Array
    restart: Array  # Start again, `onward` from the known point along the secant.
    onward: Array


def newton(
    lanes: Lanes,
    equations: Equations,
    forecast: Forecast,
    active: Array,
    operands: Any,
    *,
    seldom: bool,
) -> tuple[Array, Array, Array]:
    """Solve the equations to round-off in the active lanes.

    If this is `seldom` needed, it runs in the layout that is quickest to compile.

    Returns:
        K, whether it converged, and the number of iterations. K is NaN where the path ran into
        a value that is not finite.
    """
    vectors = replace(lanes, unrolled=False) if seldom else lanes

    def linearization(unknowns: Array, search: _Search, operands: Any) -> tuple[Array, ...]:
        residual = search.theta * equations.image(unknowns, *operands) - unknowns
        residual = jnp.where(search.running, residual, 0)
        return residual, jnp.abs(residual).sum(), equations.rounding(unknowns, operands)

    def iterate(state: tuple[_Search, Array, Array, Array]) -> tuple[_Search, Array, Array, Array]:
        search, unknowns, known, slope = state
        residual, defect, rounding = vectors.map(linearization)(unknowns, search, operands)
        step = _Step(vectors, equations, (search.theta, unknowns, *operands), residual, rounding)
        correction, remainder = (step.by_sweeps if vectors.unrolled else step.by_gmres)(defect)
        length = jnp.abs(correction).sum(axis=(0, 1))
        search, move = lanes.map(_decide)(search, defect, remainder, length, rounding)

        unknowns += correction
        slope = jnp.where(move.arrived, (unknowns - known) / move.leap, slope)
        known = jnp.where(move.arrived, unknowns, known)
        return search, jnp.where(move.restart, known + move.onward * slope, unknowns), known, slope

    def start(active: Array) -> _Search:
        one = jnp.ones((), first.dtype)
        return _Search(one, 0 * one, jnp.inf * one, 0 * one, active, jnp.array(False))

    first = vectors.map(equations.guess)(forecast)
    state = lanes.map(start)(active), first, jnp.zeros_like(first), jnp.zeros_like(first)
    search, unknowns, _, _ = lax.while_loop(lambda x: any_lane(x[0].running), iterate, state)
    return unknowns, search.converged, search.iterations


@dataclass(frozen=True)
class _Step:
    """The linear equations (I − θ·F_K)·correction = residual, at the `point` (θ, K, *operands).

    Each way to solve them takes the size of the residual. It returns the correction, and the
    fraction of the residual that is left.
    """

    lanes: Lanes
    equations: Equations
    point: tuple[Any, ...]
    residual: Array
    rounding: Array

    def by_gmres(self, defect: Array) -> tuple[Array, Array]:
        def jacobian(direction: Array, theta: Array, *point: Any) -> Array:
            return direction - theta * self.equations.derivative(direction, *point)

        def operator(direction: Array) -> Array:
            return self.lanes.map(jacobian)(direction, *self.point)

        return gmres(operator, self.residual, defect, tolerance=self.rounding / 2)

    def by_sweeps(self, defect: Array) -> tuple[Array, Array]:
        """Sweep the tangent of θ·F, which takes no orthogonalization. GMRES does what is left."""

        def tangent(root: Array, theta: Array, unknowns: Array, *operands: Any) -> Array:
            slope = self.equations.derivative(root - unknowns, unknowns, *operands)
            return theta * (self.equations.image(unknowns, *operands) + slope)

        def floor(theta: Array, unknowns: Array, *operands: Any) -> Any:
            return self.equations.floor(*operands)

        needed, unknowns = defect > self.rounding / 2, self.point[1]
        linear = Equations(tangent, partial(guess, None), floor, noisy=False)
        start = Forecast(unknowns + self.residual, None)
        root, found, _ = sweep(self.lanes, linear, start, needed, self.point, ahead=0)
        stalled, swept = needed & ~found, (root - unknowns, jnp.zeros_like(defect))

        def take_over(swept: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = self.by_gmres(jnp.where(stalled, defect, 0))
            return jax.tree.map(partial(jnp.where, stalled), solved, swept)

        return lax.cond(any_lane(stalled), take_over, lambda swept: swept, swept)


def _decide(
    search: _Search, defect: Array, remainder: Array, length: Array, rounding: Array
) -> tuple[_Search, _Move]:
    """Judge a correction by its length, and by the fraction of the defect that it left."""
    theta, eps = search.theta, jnp.finfo(length.dtype).eps
    size, finite = rounding / eps, jnp.isfinite(defect + length)

    solved = defect < 2 * rounding
    trusted = finite & (remainder < _CONTRACTION)
    contracting = trusted & (length < _CONTRACTION * search.last_correction)
    # With stiff equations or a noisy F, the corrections level off above the rounding of K.
    settled = trusted & (length < jnp.where(contracting, 4 * eps, eps ** (2 / 3)) * size)
    converged = (theta == 1) & (solved | settled)
    arrived = (theta < 1) & (solved | (contracting & (length < _ON_THE_PATH * size)))
    restart = ~converged & (arrived | ~contracting)

    leap = theta - search.known_theta
    known_theta = jnp.where(arrived, theta, search.known_theta)
    onward = jnp.where(arrived, 2 * leap, leap / 4)
    theta = jnp.where(restart, jnp.minimum(known_theta + onward, 1), theta)
    hopeless = (onward < _SHORTEST_LEAP) | (search.iterations >= _MAX_ITERATIONS)

    after = _Search(
        theta=theta,
        known_theta=known_theta,
        last_correction=jnp.where(restart, jnp.inf, length),
        iterations=search.iterations + 1,
        running=~converged & ~hopeless,
        converged=converged,
    )
    onward = jnp.where(hopeless & ~finite, jnp.nan, theta - known_theta)
    move = _Move(search.running & arrived, leap, search.running & restart, onward)
    return jax.tree.map(lambda new, old: jnp.where(search.running, new, old), after, search), move
