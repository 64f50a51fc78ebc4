"""Newton's iteration for the stage equations, with continuation for long steps.

Stage equations K = F(K) have several solutions when the step is long, and only the one that
shrinks to zero with the step approximates the flow. F is proportional to dt, so that solution is
the end of the path K = θ·F(K) from θ = 0 to 1. The iteration first tries to get there in one
leap from the predicted K. Wherever it does not contract briskly, it goes back and follows the path.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from clebschjax.core.masked import choose, rarely, repeat
from clebschjax.methods.stages.equations import Equations, norm
from clebschjax.methods.stages.krylov import gmres
from clebschjax.methods.stages.sweeps import sweep

# The path is given up after so many iterations, or at a leap this short, as where it turns back.
# From a whole leap, fifteen failures in a row lead there.
_MAX_ITERATIONS, _SHORTEST_LEAP = 200, 2.0**-30
# Short of its end, a point is on the path once its correction is this share of the size of K. It
# only has to start the next leap.
_ON_THE_PATH = 1e-3
# A correction must be this much smaller than the one before it, or the iteration may be on its way
# to another solution. See Deuflhard, "Newton Methods for Nonlinear Problems", chapter 5.
_CONTRACTION = 0.5


class _Search(NamedTuple):
    """Where the iteration is on the path, and where it was when it last knew itself to be on it."""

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
    equations: Equations, guess: Array, active: Array, operands: Any, *, stiff: bool
) -> tuple[Array, Array, Array]:
    """Solve the equations to round-off, if `active`.

    Unless they are known to be `stiff`, each linear system is first tried by sweeps.

    Returns:
        K, whether it converged, and the number of iterations. K is NaN where the path ran into
        a value that is not finite.
    """

    def iterate(state: tuple[_Search, Array, Array, Array]) -> tuple[_Search, Array, Array, Array]:
        search, unknowns, known, slope = state
        residual = search.theta * equations.image(unknowns, operands) - unknowns
        residual = jnp.where(search.running, residual, 0)
        defect, rounding = norm(residual), equations.rounding(norm(unknowns), operands)

        def tangent(direction: Array) -> Array:
            return search.theta * equations.derivative(direction, unknowns, operands)

        solve = _by_gmres if stiff else _by_sweeps
        correction, remainder = solve(tangent, residual, defect, rounding)
        search, move = _decide(search, defect, remainder, norm(correction), rounding)

        unknowns += correction
        slope = jnp.where(move.arrived, (unknowns - known) * (1 / move.leap), slope)
        known = jnp.where(move.arrived, unknowns, known)
        return search, jnp.where(move.restart, known + move.onward * slope, unknowns), known, slope

    one, zeros = jnp.ones((), guess.dtype), jnp.zeros_like(guess)
    start = _Search(one, one - 1, jnp.inf * one, jnp.int32(0), active, jnp.zeros_like(active))
    search, unknowns, _, _ = repeat(lambda x: x[0].running, iterate, (start, guess, zeros, zeros))
    return unknowns, search.converged, search.iterations


def _by_gmres(tangent: Any, residual: Array, defect: Array, rounding: Array) -> tuple[Array, Array]:
    """Solve correction − tangent(correction) = residual, whose size is the defect.

    Returns:
        The correction, and the fraction of the residual that is left.
    """
    return gmres(lambda direction: direction - tangent(direction), residual, defect, rounding / 2)


def _by_sweeps(
    tangent: Any, residual: Array, defect: Array, rounding: Array
) -> tuple[Array, Array]:
    """The same by sweeps, which take no orthogonalization. GMRES does what is left."""
    size, needed = rounding / jnp.finfo(rounding.dtype).eps, defect > rounding / 2
    linear = Equations(lambda x, _: residual + tangent(x), lambda _: size, noisy=False)
    correction, found, _ = sweep(linear, residual, jnp.int32(0), needed, None)
    stalled = needed & ~found

    def take_over(swept: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = _by_gmres(tangent, residual, jnp.where(stalled, defect, 0), rounding)
        return choose(stalled, solved, swept)

    return rarely(stalled, take_over, (correction, jnp.zeros_like(defect)))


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
    return choose(search.running, after, search), move
