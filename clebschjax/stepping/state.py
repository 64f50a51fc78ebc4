"""What the loops of a run carry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.methods.step import Sum
from clebschjax.stepping.timetable import Clock


class ControllerState(NamedTuple):
    """The longest step to try next, and what the error of the last step allowed.

    The `ceiling` lies below the last step that could not be solved, and rises slowly.
    """

    next_dt: Array
    allowed: Array
    ceiling: Array


class Sides(NamedTuple):
    """For each event, on which side of zero its condition is.

    Attributes:
        sign: +1 or −1. On the zero it is the side that the condition is heading for, if any.
        band: While it is on the zero, how large a value still counts as that. Otherwise zero.
        strict: One if leaving the zero by another side matters: after its reset, or from a
            stretch of states on which the condition vanishes.
    """

    sign: Array
    band: Array
    strict: Array


class EventState(NamedTuple):
    """What the event detector carries.

    Attributes:
        counts: How often each event has fired.
        logged: How many firings are in the log.
        samples: How many points have been examined since a step last reached its end.
        lag: That of the next step, as in `Inputs`.
    """

    sides: Sides
    counts: Array
    logged: Array
    samples: Array
    lag: Array | None


class Checkpoint(NamedTuple):
    """All that the rest of a run depends on, at the start of a segment.

    Attributes:
        levels: Those of the invariants that the run is moved back onto.
        saved: How many rows have been saved.
    """

    clock: Clock
    u: Sum
    levels: Sum | None
    controller: ControllerState | None
    saved: Array
    events: EventState | None

    @property
    def position(self) -> "Position":
        return Position(self.clock, self.saved, self.events and self.events.counts)

    @property
    def memory(self) -> "Memory":
        return Memory(
            self.controller and self.controller.next_dt,
            self.levels and jnp.stack(self.levels),
            self.events and jnp.stack(self.events.sides),
        )


class Position(NamedTuple):
    """How far a run has come: its clock, the rows that it has saved, and its events' counts."""

    clock: Clock
    saved: Array
    counts: Array | None


class Memory(NamedTuple):
    """What a run takes over from the one that it continues. A new run has NaN in each."""

    next_dt: Any = None
    levels: Any = None
    sides: Any = None


class Statistics(NamedTuple):
    """How a run has fared.

    Attributes:
        status: A `Status`.
        stopped: Whether an event has stopped it.
        steps: How many it took, and then how many error control `rejected`.
        shortest: With error control, the least length that the error of a step allowed.
    """

    status: Array
    stopped: Array
    steps: Array
    rejected: Array
    sweeps: Array
    newton_iterations: Array
    shortest: Array | None

    @property
    def is_running(self) -> Array:
        return (self.status == 0) & ~self.stopped

    def with_work(self, sweeps: Any, iterations: Any) -> "Statistics":
        return self._replace(
            sweeps=self.sweeps + jnp.asarray(sweeps, self.sweeps.dtype),
            newton_iterations=self.newton_iterations + jnp.asarray(iterations, self.sweeps.dtype),
        )

    def failing(self, status: Array) -> "Statistics":
        """The same with a further status, of which the first failure counts."""
        return self._replace(status=jnp.where(self.status == 0, status, self.status))


def blank_rows(model: Any, count: int, value: float = 0) -> Any:
    """Room for so many copies of a pytree. Its floats start at some value."""

    def rows(x: Any) -> Array:
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.full((count, *x.shape), value if inexact else 0, x.dtype)

    return jax.tree.map(rows, model)


def read_row(rows: Any, index: Array) -> Any:
    row = index.astype(jnp.uint32)
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, row, keepdims=False), rows)


def write_row(rows: Any, index: Array, values: Any, wanted: Array | None = None) -> Any:
    """Rows with one replaced, if that is wanted and there is room for it."""
    row = index.astype(jnp.uint32)
    if wanted is None:
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(x, new, row, 0), rows, values
        )
    row = jnp.where(wanted, row, jnp.iinfo(jnp.int32).max)
    return jax.tree.map(lambda x, new: x.at[row].set(new, mode="drop"), rows, values)
