"""Newton's iteration for the stage equations, with continuation for long steps.

Stage equations K = F(K) have several solutions when the step is long, and only the one that
shrinks to zero with the step approximates the flow. F is proportional to dt, so that solution is
the end of the path K = θ·F(K) from θ = 0 to 1. The iteration first tries to get there in one
leap from the predicted K. Wherever it does not contract briskly, it goes back and follows the path.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes
from clebschjax.methods.equations import Equations
from clebschjax.methods.krylov import gmres
from clebschjax.methods.predictor import Forecast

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

    def jacobian(direction: Array, theta: Array, *point: Any) -> Array:
        return direction - theta * equations.derivative(direction, *point)

    def iterate(state: tuple[_Search, Array, Array, Array]) -> tuple[_Search, Array, Array, Array]:
        search, unknowns, known, slope = state
        residual, defect, rounding = vectors.map(linearization)(unknowns, search, operands)
        correction, remainder = gmres(
            vectors,
            lambda direction: vectors.map(jacobian)(direction, search.theta, unknowns, *operands),
            residual,
            defect,
            tolerance=rounding / 2,
        )
        length = vectors.map(lambda x: jnp.abs(x).sum())(correction)
        search, move = lanes.map(_decide)(search, defect, remainder, length, rounding)

        unknowns += correction
        slope = jnp.where(move.arrived, (unknowns - known) / move.leap, slope)
        known = jnp.where(move.arrived, unknowns, known)
        return search, jnp.where(move.restart, known + move.onward * slope, unknowns), known, slope

    def start(active: Array) -> _Search:
        one = jnp.ones((), guess.dtype)
        return _Search(one, 0 * one, jnp.inf * one, 0 * one, active, jnp.array(False))

    guess = vectors.map(equations.guess)(forecast)
    state = lanes.map(start)(active), guess, jnp.zeros_like(guess), jnp.zeros_like(guess)
    search, unknowns, _, _ = lax.while_loop(lambda x: lanes.any(x[0].running), iterate, state)
    return unknowns, search.converged, search.iterations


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
