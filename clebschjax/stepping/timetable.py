"""Where the steps of a run begin and end.

A run passes through numbered nodes: the grid t0 + n·dt, or with error control the times to save at.
Jumps cut the intervals between nodes into pieces, and error control cuts the pieces into steps. A
`Clock` says where a run is, and has no derivative. The times follow from it, and do have one: a
node or a jump moves all steps up to the next, of which the last takes up the difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax._control import choose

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
    def at_node(self) -> Array:
        arrived = jnp.ones((), bool) if self.on_jump is None else ~self.on_jump
        return arrived if self.offset is None else arrived & (self.offset == 0)

    @property
    def piece(self) -> Array:
        """A number that grows from each piece to the next."""
        return self.n if self.jumps is None else self.n + self.jumps

    def is_before(self, other: "Clock") -> Array:
        if self.offset is None or other.offset is None:
            return self.piece < other.piece
        return jnp.where(
            self.piece == other.piece, self.offset < other.offset, self.piece < other.piece
        )


class Timetable(NamedTuple):
    """The times of a run.

    Attributes:
        t0: The time of node 0.
        dt: The step of the grid, or with error control the length of the run.
        first: The node to start from.
        last: The node to end at.
        nodes: With error control, how long after t0 each node comes.
        jumps: How long after t0 each jump comes, in the run's order and between two infinities.
    """

    t0: Array
    dt: Array
    first: Array
    last: Array
    nodes: Array | None = None
    jumps: Array | None = None

    @property
    def is_regular(self) -> bool:
        """Whether every step is dt."""
        return self.nodes is None and self.jumps is None

    @property
    def direction(self) -> Array:
        return (
            jnp.where(self.dt < 0, -1, 1).astype(self.dt.dtype)
            if self.jumps is None
            else jnp.sign(self.jumps[-1])
        )

    def with_jumps(self, times: Array) -> "Timetable":
        """The same, with jumps at times in any order. One at NaN is never reached."""
        direction = self.direction
        ahead = direction * (times - self.t0)
        ahead = jnp.sort(jnp.where(jnp.isfinite(ahead), ahead, jnp.inf))
        return self._replace(
            jumps=direction * jnp.pad(ahead, 1, constant_values=(-jnp.inf, jnp.inf))
        )

    def start(self) -> Clock:
        clock = Clock(self.first, offset=None if self.nodes is None else jnp.zeros_like(self.t0))
        if self.jumps is None:
            return clock
        behind = self.direction * (self.jumps[1:] - self._node(self.first)) < 0
        return clock._replace(
            jumps=jnp.count_nonzero(behind).astype(jnp.int32), on_jump=jnp.zeros((), bool)
        )

    def time(self, clock: Clock) -> Array:
        elapsed = self._beginning(clock)
        return self.t0 + (
            elapsed if clock.offset is None else elapsed + self.direction * clock.offset
        )

    def length(self, before: Clock, after: Clock) -> Array:
        """The dt of the step between two clocks."""
        if self.is_regular:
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

    def onward(self, clock: Clock, reach: Array | None, limit: Clock | None) -> Clock:
        """The clock one step later.

        Args:
            reach: With error control, the longest step to take.
            limit: A clock not to step over.
        """
        end = Clock(clock.n + 1, clock.jumps, clock.on_jump, clock.offset)
        if self.jumps is not None and clock.jumps is not None:
            cuts = self.direction * (self.jumps[clock.jumps + 1] - self._node(end.n)) < 0
            passed = cuts.astype(jnp.int32)
            end = Clock(end.n - passed, clock.jumps + passed, cuts, clock.offset)
        if clock.offset is None or reach is None:
            return end
        piece = lax.stop_gradient(jnp.abs(self._beginning(end) - self._beginning(clock)))
        # Two even steps to the end of a piece are better than a long one and a sliver.
        left = piece - clock.offset
        offset = clock.offset + jnp.where(left < 2 * reach, left / 2, reach)
        arrives = left <= reach
        if limit is not None and limit.offset is not None:
            stops = (limit.piece == clock.piece) & (arrives | (limit.offset < offset))
            offset, arrives = jnp.where(stops, limit.offset, offset), arrives & ~stops
        end = end._replace(offset=jnp.zeros_like(offset))
        return choose(arrives, end, clock._replace(offset=offset))

    def _node(self, n: Array) -> Array:
        return n.astype(self.dt.dtype) * self.dt if self.nodes is None else self.nodes[n]

    def _beginning(self, clock: Clock) -> Array:
        """How long after t0 the piece of a clock begins."""
        if self.jumps is None or clock.on_jump is None:
            return self._node(clock.n)
        return jnp.where(clock.on_jump, self.jumps[clock.jumps], self._node(clock.n))
