"""Newton's method for equations whose Jacobian is singular, and the derivatives of their roots.

Conserved quantities repeat equations, and symmetries and stabilizers leave unknowns undecided.
Levenberg and Marquardt's step copes with both. With a damping in proportion to the residual it
still converges quadratically, to the nearest point of a whole manifold of roots.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from clebschjax.core.derivatives import along, nonzero
from clebschjax.core.masked import choose
from clebschjax.stability.leaves.field import BalancedField, exact_arithmetic, one_at_a_time
from clebschjax.stability.leaves.moves import EXACT_ORDER

# Of 600 random searches on se(3) and su(3), 63 fail. With a patience of 1 step 142 do, and with 16
# steps 58, in 40% more iterations. Without jumps 126 do. The slowest success takes 109 iterations.
_PATIENCE, _MAX_JUMPS, _MAX_ITERATIONS = 8, 4, 200
_PROGRESS = 0.99  # The ratio of merits that counts as progress. 0.5 to 1 do about as well.
_SHORT_STEP = 0.01  # In the unknowns' units. From 0.001 to 1, about as many succeed.
# At a multiple root Newton's step still cuts the merit to 1/e, and at rounding it leaves about 1.
_STILL_CONVERGING = 0.7
_WEIGHT = 100  # Of a constraint. Less lets steps stray from it, and more magnifies its rounding.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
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


class _Trial(NamedTuple):
    point: Any
    equations: Linearization


class _Search(NamedTuple):
    point: Any  # The next to be tried.
    best: _Trial
    iterations: Array
    stalled: Array  # The steps since the last progress or retreat.
    damping: Array  # In units of the residual.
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
    field: BalancedField,
    linearized: Callable[[Any], Linearization],
    stepped: Callable[[Any, Array], Any],
    start: Any,
    tolerance: Callable[[Linearization], Array | float],
) -> tuple[Any, Linearization]:
    """The point of least merit that a search from `start` meets, and the equations there.

    Each iteration takes one of three steps, none with an entry above 1 in its unit:

    - Levenberg and Marquardt's, from the latest point. It is taken even if the merit rises, as it
      must along a curved valley. This is a watchdog strategy, with no line search.
    - A retreat: that step from the best point, with more damping. It follows `_PATIENCE` steps
      without progress, or a point where the equations are not finite.
    - A jump in a random direction, if the retreat's step would be short. The best point is then a
      stationary point of the merit that is no root, as it is halfway between two roots.

    Args:
        linearized: The equations at a point, which is any pytree.
        stepped: The point after a step, in place of x + step.
        tolerance: The largest entry of the residual at a root.
    """

    def iterate(state: _Search) -> _Search:
        latest = _Trial(state.point, linearized(state.point))
        is_converging = latest.equations.merit < _STILL_CONVERGING * state.best.equations.merit
        state, retreats = _watchdog(state, latest)

        point, equations = choose(retreats, state.best, latest)
        step = _marquardt_step(field, equations, state.damping)
        is_stuck = retreats & (jnp.abs(step).max() < _SHORT_STEP)
        step = jnp.where(is_stuck, _jump(field, equations, state.jumps), step)
        damping, jumps = jnp.where(is_stuck, 1, state.damping), state.jumps + is_stuck

        best = state.best.equations
        is_exact = best.error <= 2 * field.eps  # The rounding of terms of size 1.
        has_converged = is_exact | ((best.error <= tolerance(best)) & ~is_converging)
        has_failed = ~best.is_finite | (jumps > _MAX_JUMPS) | (state.iterations > _MAX_ITERATIONS)
        done = has_converged | has_failed
        step = jnp.where(done, 0, step / jnp.maximum(jnp.abs(step).max(), 1))
        point = stepped(point, step * equations.units)
        return state._replace(point=point, damping=damping, jumps=jumps, done=done)

    linearized = jax.jit(linearized)
    zero, one = jnp.int32(0), jnp.ones((), field.dtype)
    untried = dataclasses.replace(blank_result(linearized, start), merit=jnp.inf * one)
    first = _Search(start, _Trial(start, untried), zero, zero, one, zero, jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, iterate, first).best


def _watchdog(state: _Search, latest: _Trial) -> tuple[_Search, Array]:
    """Keep the best point and adjust the damping after a trial, and tell whether to retreat."""
    is_finite, merit = latest.equations.is_finite, latest.equations.merit
    is_best = (is_finite & (merit < state.best.equations.merit)) | (state.iterations == 0)
    progresses = is_finite & (merit < _PROGRESS * state.best.equations.merit)
    stalled = jnp.where(progresses, 0, state.stalled + 1)
    retreats = (stalled >= _PATIENCE) | ~is_finite
    damping = jnp.where(progresses, jnp.maximum(state.damping / 2, 1), state.damping)
    state = state._replace(
        best=choose(is_best, latest, state.best),
        iterations=state.iterations + 1,
        stalled=jnp.where(retreats, 0, stalled),
        damping=jnp.where(retreats, 4 * damping, damping),
    )
    return state, retreats


def _marquardt_step(field: BalancedField, equations: Linearization, damping: Array) -> Array:
    is_constraint = np.arange(len(equations.residual)) < equations.constraints
    weights = np.where(is_constraint, _WEIGHT, 1).astype(field.dtype)
    jacobian, residual = weights[:, None] * equations.jacobian, weights * equations.residual
    return damped_step(jacobian, residual, damping * equations.error + field.noise)


def _jump(field: BalancedField, equations: Linearization, earlier: Array) -> Array:
    """A random step that keeps the constraints, and grows with the number of earlier ones."""
    directions = jnp.asarray(field.random(_MAX_JUMPS + 1, len(equations.units)))
    jump, count = directions[earlier] * ((earlier + 1) / _MAX_JUMPS), equations.constraints
    return heeding(equations.jacobian[:count], equations.residual[:count], jump)


def blank_result(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros like what a function returns, for a loop to carry until its first call."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def first_success(attempt: Callable[[Array], Any], count: int) -> Any:
    """The result of attempt(0), attempt(1), … that first has `.success`, or else of the last."""
    if count == 1:
        return attempt(jnp.int32(0))
    attempt = jax.jit(attempt)
    return lax.while_loop(
        lambda state: (state[0] < count) & ~state[1].success,
        lambda state: (state[0] + 1, attempt(state[0])),
        (jnp.int32(0), blank_result(attempt, jnp.int32(0))),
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
        for _ in range(EXACT_ORDER - 1):
            corrected = inverse - excess @ corrected
        return step, -(corrected @ change)


def pseudo_inverse(matrix: Array, cutoff: float) -> Array:
    """As `pinv`, with a cutoff that is absolute and no derivative."""
    left, values, right = one_at_a_time(lambda x: jnp.linalg.svd(x, full_matrices=False), matrix)
    return right.conj().T * jnp.where(values > cutoff, 1 / values, 0) @ left.conj().T


def only_if(success: Array, inputs: Any) -> Any:
    """The inputs, through which no derivative passes after a failure."""
    return choose(success, inputs, lax.stop_gradient(inputs))
