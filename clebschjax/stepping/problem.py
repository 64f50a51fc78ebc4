"""What a run is given: the static `Problem`, which decides what is compiled, and its `Inputs`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.methods.dynamics import Dynamics, Function
from clebschjax.methods.method import Method
from clebschjax.methods.step import Scale, Step
from clebschjax.methods.stepper import Tolerance
from clebschjax.stepping.noise import Noise
from clebschjax.stepping.timetable import Clock, Timetable

# Over a longer segment a lift has more time to grow, and `resume` more steps to repeat. In a
# shorter one the predictor, which starts afresh and needs fourteen steps, saves too few sweeps.
_LONGEST_SEGMENT, _SHORTEST_SEGMENT = 128, 32
# The numbers that a member's tape should hold at most: 16 MB in float64.
_TAPE_ENTRIES = 2**21


class SaveTimes(NamedTuple):
    """Times to save at, in the order of the run and then NaN, and the row for each."""

    times: Array
    rows: Array


class Inputs(NamedTuple):
    """The numbers of a run, but for its initial state.

    Attributes:
        times: Where its steps lie.
        args: The arrays that the user's functions take.
        saves: The distinct nodes to save at, in order, or else times.
        tolerance: That of error control, if there is any.
        noise: The path of the noise, if there is any.
        lag: In a run with resets, how long after its clock a step starts. It is zero, and after a
            reset has the derivative of that one's time.
    """

    times: Timetable
    args: Sequence[Array]
    saves: Array | SaveTimes
    tolerance: Tolerance | None = None
    noise: Noise | None = None
    lag: Array | None = None

    def first_clock(self) -> Clock:
        return self.times.start(subdivides=self.tolerance is not None or self.lag is not None)

    @property
    def rows(self) -> int:
        """How many there is room for."""
        return (self.saves.rows if isinstance(self.saves, SaveTimes) else self.saves).shape[0]

    @property
    def is_regular(self) -> bool:
        """Whether every step is dt."""
        return self.times.jumps is None and self.tolerance is None and self.lag is None


@dataclass(frozen=True)
class EventRule:
    """When an event fires, and what it does.

    Attributes:
        condition: The function whose zeros fire it, or None if the timetable has its times.
        direction: +1 to fire where that rises in time, −1 where it falls, or 0 for both.
        reset: Gives the state to go on from, if that changes.
        stops: Whether the run ends there.
        capacity: How many firings are recorded.
    """

    condition: Function | None
    direction: int
    reset: Function | None
    stops: bool
    capacity: int


@dataclass(frozen=True)
class Problem:
    """A system, a method and what to look at.

    Attributes:
        observe: Gives the list of arrays to save, in place of the state.
    """

    dynamics: Dynamics
    method: Method
    observe: Function | None = None
    events: tuple[EventRule, ...] = ()

    @property
    def dtype(self) -> np.dtype:
        return self.dynamics.dtype

    @property
    def resets(self) -> np.ndarray:
        """For each event, whether it has a reset."""
        return np.array([rule.reset is not None for rule in self.events], bool)

    @property
    def has_resets(self) -> bool:
        return bool(self.resets.any())

    @lru_cache(maxsize=64)  # noqa: B019
    def segment(self) -> int:
        """The number of steps after which a run starts afresh from its state.

        The lift, the scale and the predictor are then renewed. So a checkpoint there is all that it
        takes to repeat what follows, for a gradient or to resume a run.
        """
        _, recorded, segment = self.method._footprint(self.dynamics)
        fitting = 2 ** int(np.log2(max(_TAPE_ENTRIES / max(recorded, self.dynamics.size), 1)))
        return segment or int(np.clip(fitting, _SHORTEST_SEGMENT, _LONGEST_SEGMENT))

    def step(self, inputs: Inputs, before: Clock, after: Clock, scale: Scale) -> Step:
        times = inputs.times
        t, dt = times.time(before), times.length(before, after)
        if inputs.lag is not None:
            t, dt = t + inputs.lag, dt - inputs.lag
        window = times.window(before, float(jnp.finfo(self.dtype).eps) * jnp.abs(dt))
        white = self.white(inputs, before, None if before.is_regular else dt)
        return Step(t, dt, window, (inputs.args, white), scale)

    def white(self, inputs: Inputs, clock: Clock, dt: Array | None = None) -> Array | None:
        """ΔW/dt over the step of the grid that a clock is in, or else over dt from the clock on."""
        if (noise := inputs.noise) is None:
            return None
        kind = self.dynamics.channels, self.dtype
        white = noise.white(clock.n, *kind)
        if dt is None:
            return white
        start = inputs.times.elapsed(clock) / noise.dt - clock.n.astype(dt.dtype)
        return white + noise.deviation(clock.n, start, dt / noise.dt, *kind)

    def velocity_before(self, inputs: Inputs, clock: Clock, u: Array) -> Array:
        """The velocity of μ and x just before a clock, and so before any jump there."""
        t = inputs.times.time(clock)
        # This is far more than the rounding of t, and changes the velocity far less than a step.
        t -= inputs.times.direction * jnp.finfo(t.dtype).eps ** 0.8 * jnp.abs(t)
        args = inputs.args, self.white(inputs, clock)
        velocity = self.dynamics.velocity(t, self.dynamics.unlifted(u), args)
        return jnp.pad(velocity, (0, len(u) - len(velocity)))

    def evaluate(self, function: Function, inputs: Inputs, t: Array, u: Array) -> Any:
        """A function that does not see the noise, at a state."""
        return function(t, *self.dynamics.split(u), (inputs.args, None))

    def saved(self, inputs: Inputs, t: Array, u: Array) -> list[Array]:
        return [u] if self.observe is None else self.evaluate(self.observe, inputs, t, u)
