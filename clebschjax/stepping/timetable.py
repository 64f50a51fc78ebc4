"""Where the steps of a run begin and end.

A run passes through the nodes t0 + n·dt, of which error control has only its start and its end.
Jumps cut the intervals between nodes into pieces, and error control and resets cut the pieces into
steps. A `Clock` says where a run is, and has no derivative. The times follow from it, and do have
one: a node or a jump moves all steps up to the next, of which the last takes up the difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.masked import choose

# A function is sampled this many roundings of the time away from a jump, to be sure of its side.
_CLEARANCE = 64


class Clock(NamedTuple):
    """A place in a run. What a run has no use for is None.

    Attributes:
        n: The last node that was passed.
        jumps: How many jumps were passed.
        on_jump: Whether the last of those came after that node.
        offset: How much time has gone by since the later of the two.
    """

    n: Array
    jumps: Array | None = None
    on_jump: Array | None = None
    offset: Array | None = None

    @property
    def is_regular(self) -> bool:
        """Whether every step of the run is dt."""
        return self.jumps is None and self.offset is None

    @property
    def at_node(self) -> Array:
        arrived = jnp.ones((), bool) if self.on_jump is None else ~self.on_jump
        return arrived if self.offset is None else arrived & (self.offset == 0)

    @property
    def piece(self) -> Array:
        """A number that grows from each piece to the next."""
        return self.n if self.jumps is None else self.n + self.jumps

    def later_by(self, duration: Array) -> "Clock":
        assert self.offset is not None
        return self._replace(offset=self.offset + duration)

    def is_before(self, other: "Clock") -> Array:
        if self.offset is None or other.offset is None:
            return self.piece < other.piece
        is_same = self.piece == other.piece
        return jnp.where(is_same, self.offset < other.offset, self.piece < other.piece)


class Timetable(NamedTuple):
    """The times of a run.

    Attributes:
        t0: The time of node 0.
        dt: The step of the grid, or with error control the length of the run.
        first: The node to start from.
        last: The node to end at.
        jumps: How long after t0 each jump comes, in the run's order and between two infinities.
        timers: For each of those, the number of the event whose time it is, or else −1.
    """

    t0: Array
    dt: Array
    first: Array
    last: Array
    jumps: Array | None = None
    timers: Array | None = None

    @property
    def direction(self) -> Array:
        return jnp.where(self.dt < 0, -1, 1).astype(self.dt.dtype)

    def with_jumps(self, times: Array, timers: np.ndarray) -> "Timetable":
        """The same, with jumps at times in any order. One at NaN is never reached."""
        ahead = self.direction * (times - self.t0)
        ahead = jnp.where(jnp.isfinite(ahead), ahead, jnp.inf)
        order = ascending(ahead)
        jumps = jnp.pad(ahead[order], 1, constant_values=(-jnp.inf, jnp.inf))
        owners = jnp.pad(jnp.asarray(timers)[order], 1) if (timers >= 0).any() else None
        return self._replace(jumps=self.direction * jumps, timers=owners)

    def start(self, subdivides: bool) -> Clock:
        """The clock at the first node, in a run that cuts its pieces into steps or does not."""
        clock = Clock(self.first, offset=jnp.zeros_like(self.t0) if subdivides else None)
        if self.jumps is None:
            return clock
        behind = jnp.count_nonzero(self._precedes(self.jumps[1:], self.first))
        return clock._replace(jumps=behind.astype(jnp.int32), on_jump=jnp.zeros((), bool))

    def elapsed(self, clock: Clock) -> Array:
        """How long after t0 a clock is."""
        elapsed = self._beginning(clock)
        return elapsed if clock.offset is None else elapsed + self.direction * clock.offset

    def time(self, clock: Clock) -> Array:
        return self.t0 + self.elapsed(clock)

    def rounding(self, elapsed: Array) -> Array:
        """Times that are closer than this, so long after t0, are meant to be the same."""
        t0, dt, elapsed = lax.stop_gradient((self.t0, self.dt, elapsed))
        # A user's time has been through a few operations. No step's two ends may count as one.
        size = 2 * jnp.abs(t0) + jnp.abs(elapsed)
        return jnp.minimum(8 * jnp.finfo(t0.dtype).eps * size, jnp.abs(dt) / 4)

    def length(self, before: Clock, after: Clock) -> Array:
        """The dt of the step between two clocks."""
        if before.is_regular:
            return self.dt
        dt = self._beginning(after) - self._beginning(before)
        if before.offset is None or after.offset is None:
            return dt
        return dt + self.direction * (after.offset - before.offset)

    def window(self, clock: Clock, slack: Array) -> tuple[Array, Array] | None:
        """The least and the greatest time that lie clearly between the jumps around a clock."""
        if self.jumps is None or clock.jumps is None:
            return None
        t0, around = lax.stop_gradient(
            (self.t0, lax.dynamic_slice_in_dim(self.jumps, clock.jumps, 2))
        )
        size = jnp.abs(t0) + jnp.where(jnp.isfinite(around), jnp.abs(around), 0)
        margin = _CLEARANCE * (jnp.finfo(t0.dtype).eps * size.max() + slack)
        return t0 + around.min() + margin, t0 + around.max() - margin

    def onward(self, clock: Clock, longest: Array | None, limit: Clock | None) -> Clock:
        """The clock one step later.

        Args:
            longest: With error control, the longest step to take.
            limit: A clock not to step over.
        """
        end = Clock(clock.n + 1, clock.jumps, clock.on_jump, clock.offset)
        if self.jumps is not None and clock.jumps is not None:
            cuts = self._precedes(self.jumps[clock.jumps + 1], end.n)
            passed = cuts.astype(jnp.int32)
            end = Clock(end.n - passed, clock.jumps + passed, cuts, clock.offset)
        if clock.offset is None:
            return end
        offset, arrives = clock.offset, jnp.ones((), bool)
        if longest is not None:
            piece = lax.stop_gradient(jnp.abs(self._beginning(end) - self._beginning(clock)))
            # Two even steps to the end of a piece are better than a long one and a sliver.
            left = piece - clock.offset
            offset = clock.offset + jnp.where(left < 2 * longest, left / 2, longest)
            arrives = left <= longest
        if limit is not None and limit.offset is not None:
            stops = (limit.piece == clock.piece) & (arrives | (limit.offset < offset))
            offset, arrives = jnp.where(stops, limit.offset, offset), arrives & ~stops
        end = end._replace(offset=jnp.zeros_like(offset))
        return choose(arrives, end, clock._replace(offset=offset))

    def _precedes(self, jump: Array, n: Array) -> Array:
        """Whether a jump comes before a node. One that is on it, to rounding, comes after it."""
        node = self._node(n)
        return self.direction * (jump - node) < -self.rounding(node)

    def _node(self, n: Array) -> Array:
        return n.astype(self.dt.dtype) * self.dt

    def _beginning(self, clock: Clock) -> Array:
        """How long after t0 the piece of a clock begins."""
        if self.jumps is None or clock.on_jump is None:
            return self._node(clock.n)
        return jnp.where(clock.on_jump, self.jumps[clock.jumps], self._node(clock.n))


def ascending(times: Array) -> Array:
    """The order of some times. XLA would take very long to sort constant ones as it compiles."""
    return jnp.argsort(lax.optimization_barrier(lax.stop_gradient(times))).astype(jnp.int32)
