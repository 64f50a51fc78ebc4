"""Poincaré sections."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from clebschjax.core.status import Status
from clebschjax.core.warnings import warn
from clebschjax.geometry.coupled import System
from clebschjax.geometry.system import StateFunction
from clebschjax.methods.method import Method
from clebschjax.results.solution import raise_if_failed
from clebschjax.solving.assembly import states
from clebschjax.solving.checks import inputs
from clebschjax.solving.driver import run_member
from clebschjax.solving.events import Event, Timer, Watched
from clebschjax.solving.launch import launch
from clebschjax.solving.options import Options
from clebschjax.solving.request import Arguments, prepare
from clebschjax.tracing.program import Program


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Section:
    """The crossings of a surface, in the order of the run.

    Attributes:
        ts: Their times, (max_crossings,). Rows from `count` on are NaN.
        mu: The states there, (max_crossings, n).
        count: How many crossings the run made. If that exceeds max_crossings, the first are kept.
        status: How the run ended, as the integer value of a `Status`.
        x: The x of a coupled system at the crossings. Otherwise None.
    """

    ts: Array
    mu: Array
    count: Array
    status: Array
    x: Any = None

    @property
    def overflow(self) -> Array:
        """Whether there were more crossings than `max_crossings`."""
        return self.count > self.ts.shape[-1]

    @property
    def success(self) -> Array:
        """Whether every step was taken."""
        return self.status == Status.SUCCESS.value


def poincare_section(
    system: System,
    mu0: Any,
    surface: StateFunction,
    *,
    dt: ArrayLike | None = None,
    steps: int | None = None,
    max_crossings: int,
    direction: int = +1,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Method | None = None,
    throw: bool = True,
    t1: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    jumps: Any = None,
    x0: Any = None,
    key: Array | None = None,
    backend: str = "auto",
    max_dt: ArrayLike | None = None,
    events: Sequence[Event | Timer] = (),
) -> Section:
    """Find where a trajectory crosses surface(t, mu, args) = 0.

    Each crossing is found within its step, lies on the coadjoint orbit and is as accurate as the
    run. A start on the surface is not a crossing. Memory follows `max_crossings`, and the call
    works under `jit`, `vmap` and derivatives. The other arguments are those of `solve`.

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
    options = Options.of(locals(), save_every=None, max_events=1)
    inputs.require_system(system)
    state = inputs.checked_state(mu0, system.algebra.dim, "mu0")
    capacity = inputs.static_integer(max_crossings, "max_crossings")
    if not callable(surface):
        raise TypeError(f"surface must be a function of (t, mu, args), got {surface!r}.")
    options = replace(options, watched=(Watched("surface", Event(surface, direction), capacity),))
    section, reached, time = launch(_section, prepare(system, state, options))
    if throw:
        raise_if_failed(section, reached, lambda: time)
    if (count := inputs.concrete(section.count)) is not None and count > capacity:
        warn(
            f"The run crossed the surface {count} times, and only the first {capacity} "
            f"crossings were kept. Pass max_crossings={count} to keep them all."
        )
    return section


def _section(program: Program, given: Arguments) -> tuple[Section, Array, Array]:
    result = run_member(program, given)
    count, ts, u = result.events[-1]
    mu, x = states(program, u)
    return Section(ts, mu, count.astype(int), result.status, x), result.steps, result.time
