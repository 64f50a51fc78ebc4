"""Poincaré sections."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from clebschjax._arrays import ceil_div, real_array
from clebschjax._warnings import warn
from clebschjax.analysis._stretches import Course, Position, checked_course
from clebschjax.geometry.system import LiePoissonSystem, StateFunction, require_state_function
from clebschjax.methods.method import Method
from clebschjax.solving import inputs
from clebschjax.solving.solution import raise_if_failed
from clebschjax.solving.solve import DEFAULT_METHOD
from clebschjax.solving.static import jit_numbers
from clebschjax.solving.status import Status

# The states that one stretch of the run may hold, and the most rounds of the search for a crossing.
_STRETCH_ENTRIES, _MAX_ROUNDS = 2**12, 60


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Section:
    """The crossings of a surface, in the order of the run.

    Attributes:
        ts: Their times, (max_crossings,). Rows from `count` on are NaN.
        mu: The states there, (max_crossings, n).
        count: How many crossings the run made. If that exceeds max_crossings, the first are kept.
        status: How the run ended, as the integer value of a `Status`.
    """

    ts: Array
    mu: Array
    count: Array
    status: Array

    @property
    def overflow(self) -> Array:
        """Whether there were more crossings than `max_crossings`."""
        return self.count > self.ts.shape[-1]

    @property
    def success(self) -> Array:
        """Whether every step was taken."""
        return self.status == Status.SUCCESS.value


class _Brackets(NamedTuple):
    """The steps across the surface: where each starts, and the surface's value at both ends."""

    step: Array
    mu: Array
    before: Array
    after: Array


class _Search(NamedTuple):
    """The fraction of a step to try next, an interval around the crossing, and the last try."""

    fraction: Array
    low: Array
    high: Array
    move: Array
    rounds: Array
    going: Array
    crossing: tuple[Array, Array, Array]


def poincare_section(
    system: LiePoissonSystem,
    mu0: Any,
    surface: StateFunction,
    *,
    dt: ArrayLike,
    steps: int,
    max_crossings: int,
    direction: int = +1,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Method = DEFAULT_METHOD,
    throw: bool = True,
) -> Section:
    """Find where a trajectory crosses surface(t, mu, args) = 0.

    Each crossing is a partial step of the method from the grid, so it lies on the coadjoint orbit
    and is as accurate as the run. A start on the surface is not a crossing. Two crossings within
    one step hide each other. Memory follows `max_crossings`, and the call works under `jit` and
    `vmap`. The other arguments are those of `solve`.

    Args:
        surface: A smooth scalar function (t, mu, args).
        max_crossings: How many crossings to keep. Any more are counted in `.count`, set
            `.overflow`, and cause a warning outside `jit`.
        direction: +1 for crossings where the surface function rises in time, −1 where it falls,
            or 0 for both.

    Example:
        >>> body = cj.systems.RigidBody()
        >>> section = cj.poincare_section(
        ...     body, body.example_state, lambda t, mu, args: mu[1],
        ...     dt=0.01, steps=3000, max_crossings=4,
        ... )
        >>> int(section.count), round(float(section.ts[1] - section.ts[0]), 6)
        (3, 10.731465)
    """
    course, state = checked_course(system, mu0, dt, steps, t0, args, method)
    require_state_function(surface, "surface")
    capacity = inputs.static_integer(max_crossings, "max_crossings")
    if isinstance(direction, jax.core.Tracer) or direction not in (-1, 0, 1):
        raise ValueError(f"direction must be +1, -1, or 0 for both, got {direction!r}.")
    section, reached = _section(course, state, surface, capacity, int(direction))
    if throw:
        raise_if_failed(section, reached, course.t0, course.dt)
    if inputs.concrete(section.overflow):
        warn(
            f"The run crossed the surface {section.count} times, and only the first {capacity} "
            f"crossings were kept. Pass max_crossings={section.count} to keep them all."
        )
    return section


@jit_numbers
def _section(
    course: Course, state: Array, surface: StateFunction, capacity: int, direction: int
) -> tuple[Section, Array]:
    height = partial(_height, surface, course.args)
    stretches = ceil_div(course.steps, max(_STRETCH_ENTRIES // len(state), 8))
    length = ceil_div(course.steps, stretches)

    def stretch(carry: tuple[Position, _Brackets, Array], _: None) -> tuple[Any, None]:
        position, brackets, count = carry
        onward, mus = course.advance(position, length, save_every=1)
        steps = position.step + jnp.arange(length + 1)
        heights = jax.vmap(height)(course.time(steps), mus)
        found = _Brackets(steps[:-1], mus[:-1], heights[:-1], heights[1:])
        crosses = _crosses(found, direction * jnp.sign(course.dt)) & (found.step < course.steps)
        rows = jnp.where(crosses, count + jnp.cumsum(crosses) - 1, capacity)
        brackets = jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), brackets, found)
        return (onward, brackets, count + crosses.sum()), None

    nans = jnp.full((capacity, len(state)), jnp.nan, state.dtype)
    none = _Brackets(jnp.zeros(capacity, int), nans, nans[:, 0], nans[:, 0])
    start = course.start(state), none, jnp.zeros((), int)
    (end, brackets, count), _ = lax.scan(stretch, start, length=stretches)

    ts, mus, statuses = jax.vmap(partial(_locate, course, height))(brackets)
    stumbled = jnp.max(jnp.where(jnp.arange(capacity) < count, statuses, Status.SUCCESS))
    status = jnp.where(end.status == Status.SUCCESS, stumbled, end.status)
    return Section(ts, mus, count, status), end.reached


def _height(surface: StateFunction, args: Any, t: Array, mu: Array) -> Array:
    value = real_array(surface(t, mu, args), "The value of the surface function")
    if value.shape != ():
        raise ValueError(f"surface must return a scalar, got shape {value.shape}.")
    return value.astype(mu.dtype)


def _crosses(steps: _Brackets, sense: Array) -> Array:
    """Which steps cross in the given sense. One that lands on the surface does; the next not."""
    rising = (steps.before < 0) & (steps.after >= 0) & (sense >= 0)
    falling = (steps.before > 0) & (steps.after <= 0) & (sense <= 0)
    rounding = jnp.finfo(steps.mu.dtype).eps ** 0.6 * jnp.abs(steps.after)
    return (rising | falling) & ~((steps.step == 0) & (jnp.abs(steps.before) <= rounding))


def _locate(course: Course, height: Any, bracket: _Brackets) -> tuple[Array, Array, Array]:
    """Find the fraction of a step that lands on the surface, by Newton's method and bisection."""
    start, eps = course.time(bracket.step), jnp.finfo(bracket.mu.dtype).eps

    def improve(search: _Search) -> _Search:
        fraction = search.fraction
        t = start + fraction * course.dt
        mu, status = course.partial_step(start, bracket.mu, fraction)
        velocity = course.system.vector_field(t, mu, course.args)
        value, rate = jax.jvp(height, (t, mu), (jnp.ones_like(t), velocity))
        short = jnp.sign(value) == jnp.sign(bracket.before)
        low, high = jnp.where(short, fraction, search.low), jnp.where(short, search.high, fraction)
        newton = fraction - jnp.where(value == 0, 0, value / (rate * course.dt))
        onward = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        move = jnp.abs(onward - fraction)
        stalled = (move < jnp.sqrt(eps)) & (move > 0.75 * search.move)
        going = (move > eps) & jnp.isfinite(value) & ~stalled & (search.rounds < _MAX_ROUNDS)
        return _Search(onward, low, high, move, search.rounds + 1, going, (t, mu, status))

    one, secant = jnp.ones_like(start), bracket.before / (bracket.before - bracket.after)
    none = jnp.nan * one, bracket.mu, jnp.int32(Status.SUCCESS)
    search = _Search(secant, 0 * one, one, one, jnp.int32(0), ~jnp.isnan(secant), none)
    return lax.while_loop(lambda search: search.going, improve, search).crossing
