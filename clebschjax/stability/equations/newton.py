"""Newton's method for equations whose Jacobian is singular, and the derivatives of their roots.

Conserved quantities repeat equations, and symmetries and stabilizers leave unknowns undecided.
Levenberg and Marquardt's step copes with both. With a damping in proportion to the residual it
still converges quadratically, to the nearest point of a whole manifold of roots.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from clebschjax.core.derivatives import along, nonzero
from clebschjax.core.masked import choose
from clebschjax.stability.leaves.field import Field, exact_arithmetic, one_at_a_time

_MAX_ITERATIONS, _PATIENCE, _MAX_JUMPS, _SHORT_STEP, _WEIGHT = 200, 8, 4, 0.01, 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Linearization:
    """Equations at one point, with residuals and unknowns in units that make them of order one.

    Attributes:
        constraints: The number of rows, at the top, that keep invariants. Every step heeds those
            first, since a search that strayed from them could end on another component of their
            level set, as on a reflection in place of a rotation.
        merit: The size of the residual in units that are the same at all points.
        units: What each unknown is measured in.
        extra: Whatever else the equations have computed there.
    """

    residual: Array
    jacobian: Array
    merit: Array
    units: Array
    extra: Any
    constraints: int = dataclasses.field(metadata={"static": True})

    @property
    def error(self) -> Array:
        return jnp.abs(self.residual).max()

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.merit) & jnp.isfinite(self.jacobian).all()


class _Iterate(NamedTuple):
    point: Any
    best: tuple[Any, Linearization]
    iterations: Array
    stalled: Array
    damping: Array
    jumps: Array
    done: Array


def damped_step(jacobian: Array, residual: Array, damping: Array | float) -> Array:
    """The step that minimizes |residual + jacobian·step|² + |damping·step|²."""
    n = jacobian.shape[1]
    penalty = damping * jnp.eye(n, n + 1, dtype=residual.dtype)
    triangle = jnp.linalg.qr(jnp.vstack([jnp.column_stack([jacobian, -residual]), penalty]), "r")
    return solve_triangular(triangle[:n, :n], triangle[:n, n])


def heeding(jacobian: Array, excess: Array, step: Array) -> Array:
    """The nearest step that removes the excess of some constraints, to first order."""
    if not len(excess):
        return step
    return step + damped_step(jacobian, excess + jacobian @ step, 1 / _WEIGHT)


def root(
    field: Field,
    linearized: Callable[[Any], Linearization],
    stepped: Callable[[Any, Array], Any],
    start: Any,
    tolerance: Callable[[Linearization], Array | float],
) -> tuple[Any, Linearization]:
    """The point with the least residual that was met, and the equations there.

    The residual may rise for a few steps, as it must along a curved valley. After that the search
    returns to its best point with more damping. If no step from there helps, it jumps aside.
    """

    def iterate(state: _Iterate) -> _Iterate:
        here, previous = linearized(state.point), state.best[1]
        is_finite = here.is_finite
        is_best = (is_finite & (here.merit < previous.merit)) | (state.iterations == 0)
        best = choose(is_best, (state.point, here), state.best)
        gains = is_finite & (here.merit < 0.99 * previous.merit)
        stalled = jnp.where(gains, 0, state.stalled + 1)
        returns = (stalled >= _PATIENCE) | ~is_finite
        damping = jnp.where(gains, jnp.maximum(state.damping / 2, 1), state.damping)
        damping = jnp.where(returns, 4 * damping, damping)

        point, local = choose(returns, best, (state.point, here))
        count = local.constraints
        weights = np.where(np.arange(len(local.residual)) < count, _WEIGHT, 1).astype(field.dtype)
        weighted = weights[:, None] * local.jacobian, weights * local.residual
        step = damped_step(*weighted, damping * local.error + field.noise)
        jumps = returns & (jnp.abs(step).max() < _SHORT_STEP)
        jump = jnp.asarray(field.random(_MAX_JUMPS + 1, len(step)))[state.jumps]
        jump *= (state.jumps + 1) / _MAX_JUMPS
        step = jnp.where(jumps, heeding(local.jacobian[:count], local.residual[:count], jump), step)

        error = best[1].error
        at_rounding = (error <= tolerance(best[1])) & ~(here.merit < 0.7 * previous.merit)
        hopeless = (state.jumps + jumps > _MAX_JUMPS) | (~is_finite & (state.iterations == 0))
        done = (
            (error <= 2 * field.eps)
            | at_rounding
            | hopeless
            | (state.iterations >= _MAX_ITERATIONS)
        )
        step = jnp.where(done, 0, step / jnp.maximum(jnp.abs(step).max(), 1))
        point, damping = stepped(point, step * local.units), jnp.where(jumps, 1, damping)
        counts = state.iterations + 1, stalled * ~returns
        return _Iterate(point, best, *counts, damping, state.jumps + jumps, done)

    linearized = jax.jit(linearized)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearized, start))
    nothing = replace(nothing, merit=jnp.full_like(nothing.merit, jnp.inf))
    zero, one = jnp.int32(0), jnp.ones((), field.dtype)
    first = _Iterate(start, (start, nothing), zero, zero, one, zero, jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, iterate, first).best


def first_success(attempt: Callable[[Array], Any], count: int) -> Any:
    """The result of attempt(0), attempt(1), … that first has `.success`, or else of the last."""
    if count == 1:
        return attempt(jnp.int32(0))
    attempt = jax.jit(attempt)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    return lax.while_loop(
        lambda state: (state[0] < count) & ~state[1].success,
        lambda state: (state[0] + 1, attempt(state[0])),
        (jnp.int32(0), nothing),
    )[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def known(function: Callable[[Any], Any], value: Any, point: Any) -> Any:
    """function(point), whose value is known. The function is traced only for a derivative."""
    return value


@partial(known.defjvp, symbolic_zeros=True)
def _known_jvp(function: Callable[[Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    with exact_arithmetic():
        return known(function, *primals), along(function, primals[1], nonzero(tangents[1]))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_step(
    residual: Callable[[Any], Array], cutoff: float, jacobian: Array, inputs: Any
) -> Array:
    """The step, zero in value, that keeps residual((step, inputs)) zero as the inputs change.

    Where a symmetry leaves it open, it is the shortest such step.

    Args:
        jacobian: That of the residual by the step. Singular values under `cutoff` count as zero.
    """
    return jnp.zeros_like(jacobian[0])


@partial(implicit_step.defjvp, symbolic_zeros=True)
def _implicit_step_jvp(
    residual: Callable[[Any], Array], cutoff: float, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    def by_step(point: Any) -> Array:
        return jax.jacfwd(lambda step: residual((step, point[1])))(point[0])

    with exact_arithmetic():
        (jacobian, inputs), step = primals, implicit_step(residual, cutoff, *primals)
        _, change = along(lambda inputs: residual((step, inputs)), inputs, nonzero(tangents[1]))
        inverse = pseudo_inverse(jacobian, cutoff)
        # This is zero, but higher derivatives need the inverse of one plus it, as a series.
        excess = inverse @ (known(by_step, jacobian, (step, inputs)) - jacobian)
        corrected = inverse
        for _ in range(3):
            corrected = inverse - excess @ corrected
        return step, -(corrected @ change)


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """As `pinv`, with a cutoff that is absolute and no derivative."""
    left, values, right = one_at_a_time(lambda x: jnp.linalg.svd(x, full_matrices=False), matrix)
    return right.conj().T * jnp.where(values > cutoff, 1 / values, 0) @ left.conj().T


def only_if(success: Array, inputs: Any) -> Any:
    """The inputs, through which no derivative passes after a failure."""
    return choose(success, inputs, lax.stop_gradient(inputs))
