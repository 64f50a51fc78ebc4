"""Descending to a minimum of h on a coadjoint orbit, by L-BFGS and without any matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from clebschjax.core.masked import choose
from clebschjax.stability.equations import newton
from clebschjax.stability.equations.spectrum import Reason, first_that_holds
from clebschjax.stability.equations.steady import ESCAPE
from clebschjax.stability.leaves.field import BalancedField, exact_arithmetic
from clebschjax.stability.leaves.moves import EXACT_ORDER, turned
from clebschjax.stability.leaves.units import Units, units_at

_MEMORY = 8  # Pairs of L-BFGS, within the usual 3 to 20.
_LONGEST_TURN = 0.5  # In radians, of any summand. A much longer step may leave the start's basin.
# Less would stop a badly conditioned descent early, and more only delays a failure.
_MAX_EVALUATIONS, _PATIENCE = 100_000, 300
_MAX_CARRIED = 2**22  # The entries that each step turns for a derivative by the start: 34 MB.


class _Point(NamedTuple):
    """μ and the vectors that move with it, in rows, with h, its gradient by ξ and the residual."""

    rows: Array
    energy: Array
    gradient: Array
    error: Array


class _Descent(NamedTuple):
    """The last steps and changes of the gradient, newest first, and the step that is being tried.

    Attributes:
        compliance: The inverse curvature in directions that the memory does not cover.
        record: The least energy and the least residual so far.
        idle: The evaluations since the energy fell beyond rounding, or the residual by a tenth.
    """

    point: _Point
    steps: Array
    changes: Array
    compliance: Array
    trial: Array
    record: tuple[Array, Array]
    idle: Array
    evaluations: Array


@jax.custom_jvp
def minimum_below(field: BalancedField, start: Array) -> tuple[Array, Array]:
    """A local minimum, and the `Reason` if there is none, or else `Reason.UNTESTED`.

    Its derivative by the start only takes it to the start's orbit, and it has none by `args`.
    """
    return _minimum_below(field, start, follows_start=False)


@minimum_below.defjvp
def _minimum_below_jvp(primals: tuple[BalancedField, Array], tangents: Any) -> Any:
    field, start = primals
    if (_places(field).max() + 1) * field.dim > _MAX_CARRIED:
        raise ValueError(
            f"A minimum with {field.dim} components has a derivative by mu0 only on a power or a "
            "sum of small algebras. Differentiate by args, with jax.lax.stop_gradient(mu0)."
        )
    with exact_arithmetic():
        return jax.jvp(lambda u: _minimum_below(field, u, True), (start,), (tangents[1],))


def _minimum_below(field: BalancedField, start: Array, follows_start: bool) -> tuple[Array, Array]:
    n, (field, origin) = field.dim, lax.stop_gradient((field, start))
    units = units_at(field, origin, jnp.zeros_like(origin))
    carried = _tracked_vectors(field) if follows_start else np.zeros((0, n), field.dtype)
    rows = jnp.vstack([origin[:n], carried])
    # A nudge, since descent would never leave a saddle, or the symmetric states that lead to one.
    # It changes h by about √ε, far above rounding. A steady start is kept if the descent ends
    # within 30 nudges, since along a symmetry it does not come back.
    nudge = field.eps**0.25 / 4
    nudged = turned(field, nudge * units.turn * field.random(n), rows)
    end = _descended(field, origin, units, nudged).rows
    has_returned = (jnp.abs(end[0] - origin[:n]) <= 30 * nudge * units.scale[:n]).all()
    was_steady = _error(field, origin, units) <= field.tolerance
    rows = jnp.where(was_steady & has_returned, rows, end)

    u = origin.at[:n].set(rows[0])
    final = units_at(field, u, units.scale)
    is_minimum = _error(field, u, final) <= field.tolerance
    rest = (field.terms(u)[1] / (final.scale * final.rate))[:n]  # It has u's error, magnified.
    cases = [
        (~jnp.isfinite(field.energy(origin) + _error(field, origin, units)), Reason.NOT_FINITE),
        (~is_minimum | (jnp.abs(u) > ESCAPE * units.scale).any(), Reason.NO_MINIMUM),
        (~(jnp.abs(rest).max() <= 100 * field.tolerance), Reason.FORCED_MINIMUM),
    ]
    change = start - origin
    if follows_start:
        change = change.at[:n].set(_transported(field, rows[1:], change[:n]))
    return u + change, first_that_holds(cases, Reason.UNTESTED)


def _error(field: BalancedField, u: Array, units: Units) -> Array:
    return jnp.abs(field.action(field.terms(u)[0], u) / (units.scale * units.rate)).max()


def _gradient(field: BalancedField, u: Array, units: Units) -> Array:
    """That of h as the state is turned, by the components of ξ in their units."""
    return -units.turn * field.action(field.terms(u)[0], u)[: field.dim]


def _descended(field: BalancedField, origin: Array, units: Units, rows: Array) -> _Point:
    n, summands, typical = field.dim, field.basis.summands, units.energy

    def at(rows: Array) -> _Point:
        u = origin.at[:n].set(rows[0])
        return _Point(rows, field.energy(u), _gradient(field, u, units), _error(field, u, units))

    def limited(step: Array) -> Array:
        lengths = jnp.sqrt(jax.ops.segment_sum(step**2, summands, summands.max() + 1))
        return step * jnp.minimum(1, _LONGEST_TURN / lengths.max())

    def iterate(state: _Descent) -> _Descent:
        old, step = state.point, state.trial
        new = at(turned(field, step * units.turn, old.rows))
        slope, rise = old.gradient @ step, new.energy - old.energy
        # Armijo's condition. Near a minimum the energy is lost in rounding, so the slope at the
        # step's end decides: on a parabola, -0.8 means a tenth of the decrease that was promised.
        rounding = field.noise * (jnp.abs(old.energy) + typical * n)
        level = (rise <= rounding) & (new.gradient @ step <= -0.8 * slope)
        accepted = ((rise < 1e-4 * slope - rounding) | level) & jnp.isfinite(new.error + rise)

        change = new.gradient - old.gradient
        curvature = step @ change
        is_convex = accepted & (curvature > 0)
        steps, changes = (
            jnp.where(is_convex, jnp.roll(memory, 1, axis=0).at[0].set(latest), memory)
            for memory, latest in [(state.steps, step), (state.changes, change)]
        )
        compliance = jnp.where(is_convex, curvature / (change @ change), state.compliance)
        onward = _direction(new.gradient, steps, changes, compliance)
        # Where h curves downward the memory learns nothing, so the step is made to grow.
        least = jnp.where(is_convex, 0, 2 * jnp.linalg.norm(step))
        onward *= jnp.maximum(1, least / jnp.linalg.norm(onward))

        energy, error = state.record
        falls = accepted & (new.energy < energy - rounding), accepted & (new.error < 0.9 * error)
        record = jnp.where(falls[0], new.energy, energy), jnp.where(falls[1], new.error, error)
        idle = jnp.where(falls[0] | falls[1], 0, state.idle + 1)
        trial = jnp.where(accepted, limited(onward), step / 4)
        point, evaluations = choose(accepted, new, old), state.evaluations + 1
        return _Descent(point, steps, changes, compliance, trial, record, idle, evaluations)

    def is_going(state: _Descent) -> Array:
        error = state.point.error
        # A descent that has been slow, on a badly conditioned h, may pause for longer. One that
        # is two digits inside the tolerance already is only polishing, and waits less.
        patience = jnp.maximum(_PATIENCE, state.evaluations // 4)
        patience = jnp.where(error <= field.tolerance / 100, _PATIENCE // 10, patience)
        is_bounded = (jnp.abs(state.point.rows[0]) <= ESCAPE * units.scale[:n]).all()
        is_open = (error > 8 * field.eps) & (state.idle < patience)  # Less is rounding.
        return is_open & is_bounded & (state.evaluations < _MAX_EVALUATIONS)

    first, empty, zero = at(rows), jnp.zeros((_MEMORY, n), field.dtype), jnp.int32(0)
    trial, record = limited(-first.gradient / typical), (first.energy, first.error)
    state = _Descent(first, empty, empty, 1 / typical, trial, record, zero, zero)
    return lax.while_loop(is_going, iterate, state).point


def _direction(gradient: Array, steps: Array, changes: Array, compliance: Array) -> Array:
    """The quasi-Newton step, by the two-loop recursion."""
    curvatures = (steps * changes).sum(axis=1)
    memory = steps, changes, jnp.where(curvatures > 0, 1 / curvatures, 0)

    def backward(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        step, change, weight = pair
        share = weight * (step @ vector)
        return vector - share * change, share

    def forward(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        step, change, weight, share = pair
        return vector + (share - weight * (change @ vector)) * step, None

    vector, shares = lax.scan(backward, -gradient, memory)
    return lax.scan(forward, compliance * vector, (*memory, shares), reverse=True)[0]


def _places(field: BalancedField) -> np.ndarray:
    """The place of each component of μ within its direct summand."""
    summands = field.basis.summands
    order, places = np.argsort(summands, kind="stable"), np.empty_like(summands)
    places[order] = np.arange(len(order)) - np.searchsorted(summands[order], summands[order])
    return places


def _tracked_vectors(field: BalancedField) -> np.ndarray:
    """Vectors whose images give the whole coadjoint map, since that keeps the summands apart."""
    places = _places(field)
    return (places == np.arange(places.max() + 1)[:, None]).astype(field.dtype)


def _transported(field: BalancedField, images: Array, change: Array) -> Array:
    """The image of a vector, from those of `_tracked_vectors`."""
    summands = field.basis.summands
    table = jnp.zeros((len(images), summands.max() + 1), change.dtype)
    return (table.at[_places(field), summands].set(change)[:, summands] * images).sum(axis=0)


def with_derivatives(field: BalancedField, u: Array) -> Array:
    """A minimum as it varies with `args` and its orbit, by conjugate gradients."""
    return newton.known(_as_function, lax.stop_gradient(u), (field, u))


def _as_function(inputs: tuple[BalancedField, Array]) -> Array:
    field, u = inputs
    units = units_at(*lax.stop_gradient((field, u, jnp.zeros_like(u))))

    def after(step: Array) -> Array:
        return turned(field, step * units.turn, u[None], EXACT_ORDER)[0]

    def gradient(step: Array) -> Array:
        # The shift makes the Hessian definite along stabilizers and symmetries too.
        return _gradient(field, after(step), units) / units.energy + field.tolerance * step

    def iterated(hessian: Callable[..., Array], change: Array) -> Array:
        return cg(hessian, change, tol=field.tolerance)[0]

    def solved(hessian: Callable[..., Array], change: Array) -> Array:
        return lax.custom_linear_solve(hessian, change, iterated, symmetric=True)

    return after(lax.custom_root(gradient, jnp.zeros_like(u), lambda _, zero: zero, solved))
