"""What a run is given: the static `Problem`, which decides what is compiled, and the `Course`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.methods.canonical import GivenLift
from clebschjax.methods.coupling import with_extra_states
from clebschjax.methods.dynamics import Dynamics, Function
from clebschjax.methods.method import GaussMethod, Method
from clebschjax.methods.scheme import Scale, Scheme, Step
from clebschjax.methods.stages.predictor import takes_long_steps
from clebschjax.stepping.control import Tolerance
from clebschjax.stepping.noise import Noise
from clebschjax.stepping.timetable import Clock, Timetable

_LONGEST_SEGMENT, _SHORTEST_SEGMENT, _SEGMENT_OF_LONG_STEPS = 128, 32, 32
# The unknowns that a member's tape may hold.
_TAPE_ENTRIES = 2**21


class Course(NamedTuple):
    """The numbers of a run, but for its initial state.

    Attributes:
        times: Where its steps lie.
        args: The arrays that the user's functions take.
        saves: The distinct nodes to save at, in order. Any after the last are ignored.
        tolerance: That of error control, if there is any.
        noise: The path of the noise, if there is any.
    """

    times: Timetable
    args: Sequence[Array]
    saves: Array
    tolerance: Tolerance | None = None
    noise: Noise | None = None


@dataclass(frozen=True)
class Surface:
    """A function whose zeros a run looks for, and what it does at them.

    Attributes:
        height: The function.
        direction: +1 to see where it rises in time, −1 where it falls, or 0 for both.
        stops: Whether the run ends at the first. Otherwise it saves each, and nothing else.
    """

    height: Function
    direction: int
    stops: bool


@dataclass(frozen=True)
class Problem:
    """A system, a method and what to look at.

    Attributes:
        dtype: That of the state.
        channels: The number of Brownian motions.
        observe: Gives the list of arrays to save, in place of the state.
        lifted: Whether the state is (q, p) and not μ.
        brief: Whether the run is about one step, for which a lift would not pay.
    """

    dynamics: Dynamics
    method: Method
    dtype: np.dtype
    channels: int = 0
    observe: Function | None = None
    surface: Surface | None = None
    lifted: bool = False
    brief: bool = False

    def schemes(self) -> tuple[Scheme, ...]:
        """Ways to take a step, in the order in which they are tried."""
        if self.lifted and isinstance(self.method, GaussMethod):
            return (GivenLift(self.dynamics, self.method.tableau(self.dtype)),)
        return tuple(map(with_extra_states, self.method.schemes(self.dynamics, self.dtype)))

    @lru_cache(maxsize=64)  # noqa: B019
    def segment(self) -> int:
        """The number of steps after which a run starts afresh from its state.

        The lift, the scale and the predictor are then renewed. So the state there is all that it
        takes to repeat what follows, for a gradient or to resume a run.
        """
        schemes = self.schemes()
        if takes_long_steps(schemes[0]):
            return _SEGMENT_OF_LONG_STEPS
        unknowns = max(prod(schemes[-1].shape), self.dynamics.size)
        fitting = 2 ** int(np.log2(max(_TAPE_ENTRIES / unknowns, 1)))
        return int(np.clip(fitting, _SHORTEST_SEGMENT, _LONGEST_SEGMENT))

    def step(self, course: Course, before: Clock, after: Clock, scale: Scale) -> Step:
        times, dt = course.times, course.times.length(before, after)
        window = times.window(before, float(jnp.finfo(self.dtype).eps) * jnp.abs(dt))
        white = course.noise and course.noise.white(before.n, self.channels, self.dtype)
        return Step(times.time(before), dt, window, (course.args, white), scale)

    def velocity_before(self, course: Course, clock: Clock, u: Array) -> Array:
        """The velocity of μ and x just before a clock, and so before any jump there."""
        t = course.times.time(clock)
        t -= course.times.direction * jnp.finfo(t.dtype).eps ** 0.8 * jnp.abs(t)
        white = course.noise and course.noise.white(clock.n, self.channels, self.dtype)
        velocity = self.dynamics.velocity(t, self._unlifted(u), (course.args, white))
        return jnp.pad(velocity, (0, len(u) - len(velocity)))

    def _unlifted(self, u: Array) -> Array:
        return (
            -self.dynamics.sign * self.dynamics.algebra.coadjoint(*jnp.split(u, 2))
            if self.lifted
            else u
        )

    def evaluate(self, function: Function, course: Course, t: Array, u: Array) -> Any:
        """A function that does not see the noise, at a state."""
        return function(t, *self.dynamics.split(u), (course.args, None))

    def saved(self, course: Course, clock: Clock, u: Array) -> list[Array]:
        if self.observe is None:
            return [u]
        return self.evaluate(self.observe, course, course.times.time(clock), u)
