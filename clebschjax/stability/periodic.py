"""Finding a periodic orbit: the first guess, the search, and the check that it goes round once."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from clebschjax.core.masked import choose
from clebschjax.geometry.coupled import System
from clebschjax.solving.checks import inputs
from clebschjax.stability.equations import newton, pieces, shooting
from clebschjax.stability.equations.pieces import PIECES
from clebschjax.stability.equations.shooting import Loop
from clebschjax.stability.equations.spectrum import Reason, eigenvalues_of
from clebschjax.stability.equations.steady import Found, LeafProblem, failure
from clebschjax.stability.equilibrium import require_size
from clebschjax.stability.leaves.field import (
    BalancedField,
    exact_arithmetic,
    one_at_a_time,
    traced_field,
)
from clebschjax.stability.leaves.leaf import Leaf, leaf_through
from clebschjax.stability.leaves.moves import Position, unmoved
from clebschjax.stability.results import PeriodicOrbit, or_nan, raise_if_failed

MAX_SIZE = 64  # With 16 pieces, the Jacobian then has the 1,024 rows of the largest equilibrium.
_PRIMES = 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53  # One for each of the pieces.
# A run is searched for its return in 4 batches of times, up to a little over twice the guess.
_HORIZON, _BATCHES = 2.4, 4
_MAX_ROUNDS = 8  # Up to four attempts, and one round for each prime factor of the turns.
_SETTLING_PERIODS = 20  # They leave 1% of the distance to a cycle whose multiplier is 0.8.


def periodic_orbit(
    system: System,
    mu0: Any,
    period: ArrayLike,
    args: Any = None,
    *,
    x0: Any = None,
    throw: bool = True,
) -> PeriodicOrbit:
    """Find a periodic orbit near `mu0`, with its least period and its Floquet multipliers.

    It lies on the coadjoint orbit of `mu0` and has its energy, as far as the equations conserve
    those. The orbit is shot in 16 pieces, so that a very unstable one closes too. An equilibrium is
    a failure, and an orbit that goes round several times is cut to one turn. The call works under
    `jit` and `vmap`, and its results have derivatives by `args` and by `mu0`.

    The verdict is "unstable" if a multiplier lies outside the unit circle by more than rounding
    explains. It is "stable" if all lie inside but those that must be 1, or if the coadjoint orbit
    has two dimensions and there is no force. Otherwise it is "neutral".

    Args:
        system, mu0, args, x0, throw: As for `cj.equilibrium`.
        period: A guess, which should be within a factor of two.

    Returns:
        A result with `.mu` and `.x` at one point, `.period`, `.multipliers`, `.verdict`, `.success`
        and `.status`.

    Raises:
        SolverError: If the search does not converge.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> round(float(cj.periodic_orbit(body, body.example_state, period=10.0).period), 9)
        10.731465235
    """
    field, mu, x = traced_field(system, mu0, args, x0, energy=True)
    guess = checked_period(field, period)
    with exact_arithmetic():
        result, _ = closed(field, mu, x, guess)
    if throw:
        raise_if_failed(result)
    return result


def checked_period(field: BalancedField, period: Any) -> Any:
    require_size(field, "Close a larger orbit with cj.solve and a solver of SciPy's.", MAX_SIZE)
    guess = inputs.checked_number(period, "period", field.dtype)
    if (value := inputs.concrete(guess)) is not None and not value > 0:
        raise ValueError(f"period must be a positive guess of the period, got {period}.")
    return guess


@jax.jit
def closed(field: BalancedField, mu: Array, x: Any, guess: Array) -> tuple[PeriodicOrbit, Any]:
    """The orbit, and for `follow` its loop and whether the invariants were relaxed."""
    start = field.state(mu, x)
    problem, found, roots, reason = one_at_a_time(_searched_and_judged, field, start, guess)
    field, start = newton.only_if(found.success, (field, start))
    u, period, matrix = shooting.with_derivatives(problem._replace(field=field, start=start), found)
    u, period, multipliers = or_nan(reason, (u, period, eigenvalues_of(matrix, roots) ** PIECES))
    mu, x = field.original(u)
    return PeriodicOrbit(mu, x, period, multipliers, reason), (found.point, found.relaxed)


def _searched_and_judged(
    field: BalancedField, start: Array, guess: Array
) -> tuple[LeafProblem, Found, Array, Array]:
    leaf = leaf_through(field, start)
    found = _search(field, start, leaf, guess)
    problem = LeafProblem(field, start, leaf, found.relaxed)
    roots, reason = shooting.judged(problem, found.equations)
    cause = jnp.where(shooting.is_point(field, found.equations), Reason.AT_REST, Reason.NOT_CLOSED)
    return problem, found, roots, jnp.where(found.success, reason, failure(found.equations, cause))


class _Round(NamedTuple):
    """The last search, and the guess for the next. `failures` chooses what that one tries."""

    found: Found
    first: Position
    guess: Array
    is_exact: Array
    failures: Array
    rounds: Array


def _search(field: BalancedField, start: Array, leaf: Leaf, guess: Array) -> Found:
    """A loop that closes and goes round once.

    The first search takes its period from where the run from the start returns, and after a
    failure the guess is taken as it is. Under a force the run then gets time to settle on a limit
    cycle. Last, the invariants that depend on h are let go.
    """
    attempts = 2 if field.is_lie_poisson else 4

    def another(state: _Round) -> _Round:
        problem = LeafProblem(field, start, leaf, (state.failures == 3).astype(jnp.int32))
        is_new = (state.failures != 1) & ~state.is_exact
        first = state.first
        if not field.is_lie_poisson:
            settles = (state.failures == 2) & ~state.is_exact & ~leaf.is_lie_poisson
            first = _settled(problem, first, guess, jnp.where(settles, _SETTLING_PERIODS, 0))
        loop = _first_loop(problem, first, state.guess, is_new)
        loop, equations = newton.root(
            field,
            partial(shooting.linearized, problem),
            partial(shooting.stepped, field),
            loop,
            lambda equations: shooting.tolerance(field, equations.extra),
        )
        closes = shooting.is_solved(problem, equations)
        turns = _turns(problem, loop, equations.extra)
        found = Found(closes & (turns == 1), problem.relaxed, loop, equations)
        onward = choose(closes, (loop.first, loop.period / turns), (unmoved(field), guess))
        return _Round(found, *onward, closes, state.failures + ~closes, state.rounds + 1)

    def is_going(state: _Round) -> Array:
        return ~state.found.success & (state.failures < attempts) & (state.rounds < _MAX_ROUNDS)

    problem, zero = LeafProblem(field, start, leaf, jnp.int32(0)), jnp.int32(0)
    loop = Loop(unmoved(field), jnp.zeros((PIECES - 1, field.size), field.dtype), guess)
    nothing, no = newton.blank_result(shooting.linearized, problem, loop), jnp.array(False)
    state = _Round(Found(no, zero, loop, nothing), loop.first, guess, no, zero, zero)
    return lax.while_loop(is_going, another, state).found


def _from(field: BalancedField, u: Array, times: Array) -> tuple[Array, Array]:
    """One run at as many times as there are pieces, by the program that those use."""
    return pieces.ends_and_jacobians(field, jnp.tile(u, (PIECES, 1)), times)


def _first_loop(problem: LeafProblem, first: Position, guess: Array, is_new: Array) -> Loop:
    """Pieces along the run from a position, up to its best return if the guess `is_new`."""
    field, start, leaf, _ = problem
    u, count = first.state(start), _BATCHES * PIECES
    ratios = np.arange(1, count + 1, dtype=field.dtype) * (_HORIZON / count)
    states = lax.map(lambda times: _from(field, u, times)[0], guess * ratios.reshape(_BATCHES, -1))
    offsets = leaf.active * (states.reshape(count, -1) - u) / leaf.units.scale
    # The point of each chord of the run that is nearest to its start.
    chords = jnp.diff(offsets, axis=0)
    shares = -(offsets[:-1] * chords).sum(axis=1) / (chords**2).sum(axis=1)
    misses = jnp.linalg.norm(offsets[:-1] + jnp.clip(shares, 0, 1)[:, None] * chords, axis=1)
    returns = ratios[:-1] + jnp.clip(shares, 0, 1) * ratios[0]
    farthest = lax.cummax(jnp.linalg.norm(offsets[:-1], axis=1))
    # A return must come back 30% of the way. Being off the guess by 2 costs as much as a 20% miss.
    scores = misses / farthest + 0.3 * jnp.abs(jnp.log(returns))
    scores = jnp.where(misses < 0.7 * farthest, scores, jnp.inf)
    period = guess * jnp.where(is_new & jnp.isfinite(scores.min()), returns[scores.argmin()], 1)

    # Without damping, the later half is better reached backward, where errors have grown less.
    shares = np.arange(1, PIECES + 1, dtype=field.dtype) / PIECES
    shares = jnp.where(leaf.is_lie_poisson & (shares > 0.5) & (shares < 1), shares - 1, shares)
    return Loop(first, _from(field, u, period * shares)[0][:-1], period)


def _settled(problem: LeafProblem, position: Position, period: Array, count: Array) -> Position:
    """The position after a run of some periods. The run's Jacobian carries nearby orbits along."""
    field, start, leaf, _ = problem

    def onward(_: int, position: Position) -> Position:
        u = position.state(start)
        ends, jacobians = _from(field, u, jnp.full(PIECES, period))
        images = position.images @ jacobians[0, : field.dim, : field.dim].T
        images = jnp.where(leaf.free[: field.dim], position.images, images)
        linear = Position(images, jnp.zeros_like(u))
        return linear._replace(offset=jnp.where(leaf.active, ends[0], u) - linear.state(start))

    return lax.fori_loop(0, count, onward, position)


def _turns(problem: LeafProblem, loop: Loop, local: shooting.Local) -> Array:
    """A prime number of times that a closed loop repeats itself, or else 1."""
    field, scale, primes = problem.field, local.units.scale, np.array(_PRIMES, problem.field.dtype)
    # From a slow point a short run would seem to return.
    speeds = problem.leaf.active * jax.vmap(field.velocity)(local.starts) / scale
    u = local.starts[jnp.linalg.norm(speeds, axis=1).argmax()]
    ends, jacobians = _from(field, u, loop.period / primes)
    gaps = jnp.abs(problem.leaf.active * (ends - u) / scale).max(axis=1)
    growth = jnp.abs(jacobians * scale / scale[:, None]).max(axis=(1, 2))
    error = pieces.run_error(field)
    # The runs' error, but 1% of the loop at most, or an orbit that has just doubled would be cut.
    repeats = gaps <= jnp.clip(100 * error * growth, error**0.5 * local.extent, 0.01 * local.extent)
    return jnp.where(repeats, primes, 1).max()
