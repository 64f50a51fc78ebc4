"""Newton's iteration for the stage equations, with continuation for long steps.

Stage equations K = F(K) have several solutions when the step is long, and only the one that
shrinks to zero with the step approximates the flow. F is proportional to dt, so that solution is
the end of the path K = θ·F(K) from θ = 0 to 1. The iteration first tries to get there in one
leap from the predicted K. Wherever it does not contract briskly, it goes back and follows the path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes
from clebschjax.methods.krylov import gmres, lane_sum

_MAX_ITERATIONS = 200
_SHORTEST_LEAP = 2.0**-30
_ON_THE_PATH = 1e-3
# A correction must be this much smaller than the one before it.
_CONTRACTION = 0.5


class _Path(NamedTuple):
    unknowns: Array
    theta: Array
    known: Array  # The last point that was found on the path,
    known_theta: Array  # its θ,
    slope: Array  # and the secant that led to it.
    last_correction: Array
    running: Array
    converged: Array
    iterations: Array


def newton(
    lanes: Lanes,
    equation: Callable[..., Array],
    floor: float,
    guess: Array,
    active: Array,
    operands: Any,
) -> tuple[Array, Array, Array]:
    """Solve K = equation(K, *operands) to round-off, relative to floor + |K|, in the active lanes.

    Returns:
        K, whether it converged, and the number of iterations. K is NaN where the path ran into
        a value that is not finite.
    """
    eps, tiny = jnp.finfo(guess.dtype).eps, jnp.finfo(guess.dtype).tiny

    def derivative(unknowns: Array, direction: Array, operands: Any) -> Array:
        return jax.jvp(lambda k: equation(k, *operands), (unknowns,), (direction,))[1]

    def iterate(path: _Path) -> _Path:
        unknowns, theta = path.unknowns, path.theta
        image = theta * lanes.map(equation)(unknowns, *operands)
        residual = jnp.where(path.running, image - unknowns, 0)
        defect, size = lane_sum(jnp.abs(residual)), floor + lane_sum(jnp.abs(unknowns)) + tiny

        def jacobian(direction: Array) -> Array:
            return direction - theta * lanes.map(derivative)(unknowns, direction, operands)

        solved = defect < 2 * eps * size
        reduction = jnp.where(solved, 2, jnp.maximum(eps * size / defect / 8, eps**0.75))
        correction, remainder = gmres(jacobian, residual, reduction)
        length = lane_sum(jnp.abs(correction))

        trusted = jnp.isfinite(defect + length) & (remainder < _CONTRACTION)
        contracting = trusted & (length < _CONTRACTION * path.last_correction)
        # With stiff equations or a noisy F, the corrections level off above the rounding of K.
        settled = trusted & (length < jnp.where(contracting, 4 * eps, eps ** (2 / 3)) * size)
        converged = path.running & (theta == 1) & (solved | settled)
        arrived = (theta < 1) & (solved | (contracting & (length < _ON_THE_PATH * size)))
        rejected = ~(converged | arrived | contracting)
        unknowns = jnp.where(solved, image, unknowns + correction)

        leap = theta - path.known_theta
        slope = jnp.where(arrived, (unknowns - path.known) / leap, path.slope)
        known = jnp.where(arrived, unknowns, path.known)
        known_theta = jnp.where(arrived, theta, path.known_theta)
        leap = jnp.where(arrived, 2 * leap, jnp.where(rejected, leap / 4, leap))
        theta = jnp.where(arrived | rejected, jnp.minimum(known_theta + leap, 1), theta)
        unknowns = jnp.where(arrived | rejected, known + (theta - known_theta) * slope, unknowns)

        hopeless = (leap < _SHORTEST_LEAP) | (path.iterations >= _MAX_ITERATIONS)
        unknowns = jnp.where(hopeless & ~jnp.isfinite(defect), jnp.nan, unknowns)
        return _Path(
            unknowns=jnp.where(path.running, unknowns, path.unknowns),
            theta=theta,
            known=known,
            known_theta=known_theta,
            slope=slope,
            last_correction=jnp.where(arrived | rejected, jnp.inf, length),
            running=path.running & ~converged & ~hopeless,
            converged=path.converged | converged,
            iterations=path.iterations + path.running,
        )

    one, origin = jnp.ones(lanes.count, guess.dtype), jnp.zeros_like(guess)
    count = jnp.zeros(lanes.count, int)
    start = _Path(guess, one, origin, 0 * one, origin, jnp.inf * one, active, count > 0, count)
    path = lax.while_loop(lambda path: jnp.any(path.running), iterate, start)
    return path.unknowns, path.converged, path.iterations
