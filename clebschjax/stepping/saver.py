"""The saver: which rows fall within a step, and what they hold."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from clebschjax.core.derivatives import with_tangent_of
from clebschjax.core.masked import repeat, when
from clebschjax.core.status import Status
from clebschjax.stepping.interior import Interior
from clebschjax.stepping.problem import Inputs, Problem, SaveTimes
from clebschjax.stepping.state import blank_rows, read_row, write_row
from clebschjax.stepping.timetable import Clock

Rows = list[Array]
Saved = tuple[Array, Rows | None, Array]
"""How many rows have been saved, the rows, and a status."""


class Share(NamedTuple):
    """What a step may save.

    Attributes:
        reached: The fraction of it that counts, if an event may end it early.
        first: The first row that may be written. That at the `end` is beyond the run.
    """

    taken: Array
    reached: Array | None
    first: Array
    end: Array


class Saver(ABC):
    """Rows are counted in the order of the run. A run that is only repeated has None for them."""

    uses_interior = False

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self.problem, self._inputs = problem, inputs
        self._fixed: Inputs = lax.stop_gradient(inputs)

    @abstractmethod
    def start(self, clock: Clock, u: Array) -> tuple[Array, Rows]:
        """How many rows the first state fills, and all rows, which are otherwise NaN."""

    def looks_inside(self, saved: Array, end: Clock) -> Array:
        """Whether a step that ends at a clock may need its interior."""
        return jnp.zeros((), bool)

    @abstractmethod
    def save(self, interior: Interior, share: Share, saved: Array, rows: Rows | None) -> Saved:
        """Save what falls within a step, after so many rows."""

    def _first_rows(self, clock: Clock, u: Array, place: Array, due: Array) -> Rows:
        first = self.problem.saved(self._inputs, self._inputs.times.time(clock), u)
        return write_row(blank_rows(first, self._inputs.rows, jnp.nan), place, first, due)


class NodeSaver(Saver):
    """It saves at the ends of steps."""

    def start(self, clock: Clock, u: Array) -> tuple[Array, Rows]:
        due = self.is_due_at_start()
        return due.astype(jnp.int32), self._first_rows(clock, u, jnp.int32(0), due)

    def is_due_at_start(self) -> Array:
        return self._inputs.saves[0] == self._inputs.times.first

    def save(self, interior: Interior, share: Share, saved: Array, rows: Rows | None) -> Saved:
        end = interior.after
        due = share.taken & end.at_node & (end.n == read_row(self._inputs.saves, saved))
        due &= True if share.reached is None else share.reached == 1
        if rows is not None:

            def row() -> Rows:
                u = interior.unlift(interior.dense.end)
                return self.problem.saved(self._inputs, self._inputs.times.time(end), u)

            fresh = due & (saved >= share.first)
            blank = [jnp.zeros(x.shape[1:], x.dtype) for x in rows]
            rows = write_row(rows, saved, when(fresh, row, blank), fresh)
        return saved + due.astype(jnp.int32), rows, jnp.int32(0)


class TimeSaver(Saver):
    """It saves at any times, from the interior of the step that ends with each or after it."""

    uses_interior = True

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        super().__init__(problem, inputs)
        assert isinstance(self._fixed.saves, SaveTimes)
        self._saves = self._fixed.saves

    def start(self, clock: Clock, u: Array) -> tuple[Array, Rows]:
        """The first step saves the start too. Should that step fail, the row is there already."""
        due = self._is_due(jnp.int32(0), self._fixed.times.elapsed(clock))
        return jnp.int32(0), self._first_rows(clock, u, self._saves.rows[0], due)

    def looks_inside(self, saved: Array, end: Clock) -> Array:
        return self._is_due(saved, self._horizon(end))

    def save(self, interior: Interior, share: Share, saved: Array, rows: Rows | None) -> Saved:
        times, dt = self._fixed.times, lax.stop_gradient(interior.step.dt)
        horizon = self._horizon(interior.after)
        if (reached := share.reached) is not None:
            # An event's time is known less well than a node's.
            slack = float(jnp.finfo(self.problem.dtype).eps) ** 0.75
            early = times.elapsed(interior.before) + (reached + slack) * dt
            horizon = jnp.where(reached < 1, early, horizon)
        going = share.taken & ((dt != 0) | (interior.after.n == times.last))

        def is_due(saved: Array, status: Array) -> Array:
            return going & (status == 0) & (saved < share.end) & self._is_due(saved, horizon)

        def save_one(state: tuple[Array, Array, Rows | None, Array]) -> tuple:
            due, saved, rows, status = state
            if rows is not None:
                fresh = due & (saved >= share.first)
                t, u = self.point(interior, saved, fresh)
                found = jnp.all(jnp.isfinite(u))
                status = jnp.where(fresh & ~found, Status.NOT_CONVERGED.code, status)
                row = self.problem.saved(interior.inputs, t, u)
                rows = write_row(rows, self.place(saved), row, fresh & found)
            saved += (due & (status == 0)).astype(jnp.int32)
            return is_due(saved, status), saved, rows, status

        none = jnp.int32(0)
        return repeat(lambda x: x[0], save_one, (is_due(saved, none), saved, rows, none))[1:]

    def place(self, saved: Array) -> Array:
        """The row for the time that comes after so many."""
        return read_row(self._saves.rows, saved)

    def point(self, interior: Interior, saved: Array, wanted: Array) -> tuple[Array, Array]:
        """That time, and the state there."""
        inputs, dt = interior.inputs, interior.step.dt
        times, t = inputs.times, read_row(inputs.saves[0], saved)
        since = t - times.t0 - times.elapsed(interior.before)
        since = since if inputs.lag is None else since - inputs.lag
        fraction = since / jnp.where(dt == 0, 1, dt)
        at_end = times.direction * (since - dt) >= -times.rounding(t - times.t0)
        snapped = jnp.where(at_end & (dt != 0), 1, jnp.where(wanted, jnp.maximum(fraction, 0), 0))
        return t, interior.state(with_tangent_of(snapped, fraction), wanted, bridged=True)

    def _horizon(self, end: Clock) -> Array:
        """The last step takes the times that rounding has put beyond it."""
        times = self._fixed.times
        return jnp.where(end.n == times.last, times.direction * jnp.inf, times.elapsed(end))

    def _is_due(self, saved: Array, horizon: Array) -> Array:
        times = self._fixed.times
        elapsed = read_row(self._saves.times, saved) - times.t0
        behind = times.direction * (elapsed - horizon) <= times.rounding(elapsed)
        return behind & (saved < len(self._saves.rows))
