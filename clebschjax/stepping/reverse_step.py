"""Cotangents through one step of a tape: through its reset, its rows and firings, and itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from clebschjax.core.derivatives import pull_back, restricted
from clebschjax.core.masked import choose, repeat, when
from clebschjax.methods.step import Scale, Sum
from clebschjax.methods.stepper import Stepper, Taped
from clebschjax.stepping.events.firing import Firing, Log, located
from clebschjax.stepping.interior import Dense, Interior
from clebschjax.stepping.loop import LoopState, Run, Trace
from clebschjax.stepping.problem import Inputs
from clebschjax.stepping.saver import TimeSaver
from clebschjax.stepping.state import read_row
from clebschjax.stepping.timetable import Clock


class Cotangents(NamedTuple):
    """Those of the state and of the wanted inputs, and whether any output has had one."""

    u: Any
    inputs: list[Array]
    touched: Array

    def plus(self, of_u: Any, of_inputs: Sequence[Array], given: Any = ()) -> "Cotangents":
        """The same with further cotangents, which come from those that were `given`."""
        touched = self.touched
        for x in jax.tree.leaves(given):
            touched |= jnp.any(x != 0)
        u, inputs = jax.tree.map(jnp.add, self[:2], (of_u, list(of_inputs)))
        return Cotangents(u, inputs, touched)


class TapeRow(NamedTuple):
    """A run after a step was tried, with so many rows `saved` and firings `logged`."""

    y: Array
    clock: Clock
    saved: Array
    logged: Array | None
    lag: Array | None
    trace: Trace

    @classmethod
    def after(cls, loop: LoopState, trace: Trace) -> "TapeRow":
        at = loop.checkpoint
        logged, lag = (None, None) if at.events is None else (at.events.logged, at.events.lag)
        return cls(loop.y.value, at.clock, at.saved, logged, lag, trace)


class _Points(NamedTuple):
    """Numbered points within a step, with what was found at each and that one's cotangents."""

    first: Array
    end: Array
    found: Callable[[Interior, Array, Array], Any]
    given: Callable[[Array], Any]


class _Reset(NamedTuple):
    """A step's last firing, whether it reset the state, and the cotangents of its t and u."""

    happened: Array
    firing: Firing
    given: list[Array]


@dataclass(frozen=True)
class Reversal:
    """A run with the cotangents of its outputs.

    Attributes:
        inputs: Those of the run, with the lag of the step at hand.
        rows: Those of the saved rows.
        firings: Those of the times and the states in the log of events.
        wanted: Which leaves of the inputs to find cotangents for. Any lag is the last.
    """

    run: Run
    inputs: Inputs
    rows: list[Array]
    firings: list[Array]
    wanted: Sequence[int]

    def at(self, before: TapeRow) -> "Reversal":
        """The same for the step from a row of the tape."""
        return replace(self, inputs=self.inputs._replace(lag=before.lag))

    def through_step(
        self,
        stepper: Stepper,
        scale: Scale,
        before: TapeRow,
        now: TapeRow,
        log: Log | None,
        after: Cotangents,
        history: Any,
        turn: Array,
    ) -> tuple[Cotangents, Any, Array]:
        """The cotangents before a step, the stepper's history, and whether it could find them."""
        (taken, end, record, reset), saver = now.trace, self.run.saver
        found, y, last, points = after, now.y, None, list[_Points]()
        if reset is not None:
            found, last = self._through_reset(stepper, scale, now.clock, reset[1], found)
            y = reset[0]
        if isinstance(saver, TimeSaver):
            points.append(_Points(before.saved, now.saved, self._row, partial(self._given, saver)))
        else:
            project, due = partial(stepper.space.project, scale=scale), now.saved > before.saved
            found = self.through_row(found, before.saved, end, project, y, due)
        if log is not None:
            points.append(self._firings(log, before, now, last))

        step = partial(self.run.problem.step, before=before.clock, after=end, scale=scale)
        taped, of_start = Taped(record, before.y, step, self.inputs, self.wanted), None

        def interior(dense: Dense, inputs: Inputs) -> Interior:
            def unlift(y: Sum) -> Array:
                return stepper.space.project(y.value, scale)

            place = inputs, before.clock, end, step(inputs)
            return Interior(self.run.problem, stepper, *place, dense, unlift, reversible=True)

        if points:
            of_start, found = when(
                jnp.any(jnp.stack([x.first < x.end for x in points])),
                lambda: self._through_interior(stepper, taped, y, interior, points, found),
                (jnp.zeros_like(y), found),
            )
        (of_y, *of_inputs), history, solved = stepper.pull_back(
            history, turn, taped, found.u, taken
        )
        found = found.plus(jnp.zeros_like(y), of_inputs)
        found = found._replace(u=of_y if of_start is None else of_y + of_start)
        return choose(taken, found, after), history, solved | ~taken

    def through_row(
        self, found: Cotangents, row: Array, clock: Clock, project: Any, y: Array, due: Array
    ) -> Cotangents:
        """Add the cotangents of a row at a node, if it was saved. `project` takes y to u."""

        def saved(point: tuple[Array, Inputs]) -> list[Array]:
            y, inputs = point
            return self.run.problem.saved(inputs, inputs.times.time(clock), project(y))

        def added() -> Cotangents:
            given = read_row(self.rows, row)
            of_y, *of_inputs = pull_back(saved, (y, self.inputs), self._after(1), given)
            return found.plus(of_y, of_inputs, given)

        return when(due & (row < len(self.rows[0])), added, found)

    def _through_reset(
        self, stepper: Stepper, scale: Scale, clock: Clock, firing: Firing, found: Cotangents
    ) -> tuple[Cotangents, _Reset]:
        """The cotangents at the step's own end, and those at its reset."""
        resets = jnp.any(firing.fired & self.run.problem.resets)
        *others, of_lag = found.inputs
        cleared = found._replace(inputs=[*others, jnp.zeros_like(of_lag)])

        def restarted(point: tuple[Array, Array, Inputs]) -> tuple[Array, Array]:
            t, u, inputs = point
            state, lag = self.run.restart(inputs, clock, firing._replace(t=t, u=u))
            return stepper.space.enter(state, scale)[0].value, lag

        def pulled() -> tuple[Cotangents, list[Array]]:
            point = firing.t, firing.u, self.inputs
            of_t, of_u, *of_inputs = pull_back(restarted, point, self._after(2), (found.u, of_lag))
            return cleared.plus(-found.u, of_inputs), [of_t, of_u]

        nothing = [jnp.zeros_like(firing.t), jnp.zeros_like(firing.u)]
        cleared, given = when(resets, pulled, (cleared, nothing))
        return cleared, _Reset(resets, firing, given)

    def _firings(self, log: Log, before: TapeRow, now: TapeRow, reset: _Reset | None) -> _Points:
        """Those in the log, and after them the one that reset the state, if any did."""
        assert before.logged is not None and now.logged is not None
        end = now.logged

        def found(interior: Interior, index: Array, wanted: Array) -> list[Array]:
            firing = read_row(log.firings, index)
            firing = choose(index < end, firing, reset.firing) if reset else firing
            return list(located(interior, firing, wanted, self.run.derivatives.order))

        def given(index: Array) -> list[Array]:
            row = read_row(self.firings, index)
            return choose(index < end, row, reset.given) if reset else row

        more = reset.happened.astype(jnp.int32) if reset else 0
        return _Points(before.logged, end + more, found, given)

    def _row(self, interior: Interior, saved: Array, wanted: Array) -> list[Array]:
        assert isinstance(self.run.saver, TimeSaver)
        t, u = self.run.saver.point(interior, saved, wanted)
        return self.run.problem.saved(interior.inputs, t, u)

    def _given(self, saver: TimeSaver, saved: Array) -> list[Array]:
        return read_row(self.rows, saver.place(saved))

    def _through_interior(
        self,
        stepper: Stepper,
        taped: Taped,
        end: Array,
        interior: Callable[[Dense, Inputs], Interior],
        points: list[_Points],
        found: Cotangents,
    ) -> tuple[Array, Cotangents]:
        """The cotangent that points within a step give its start, and `found` with all others.

        A point depends on the two ends of its step only through the dense output. So the points'
        cotangents are summed there, and the dense output is pulled back once.
        """

        def dense_output(point: tuple[Array, Array, Inputs]) -> Dense:
            start, end, step = Sum.exactly(point[0]), Sum.exactly(point[1]), taped.step(point[2])
            stages = stepper.recall(taped.record, start.value, step)
            return Dense(start, end, stepper.dense_output(stages, start, step, None))

        point = taped.y, end, self.inputs
        dense, pull = jax.vjp(*restricted(dense_output, point, self._after(2)))
        on_dense = found._replace(u=jax.tree.map(jnp.zeros_like, dense))
        for kind in points:
            on_dense = self._through_points(kind, interior, dense, on_dense)
        ((of_start, of_end, *of_inputs),) = pull(on_dense.u)
        return of_start, on_dense._replace(u=found.u).plus(of_end, of_inputs)

    def _through_points(
        self,
        points: _Points,
        interior: Callable[[Dense, Inputs], Interior],
        dense: Dense,
        on_dense: Cotangents,
    ) -> Cotangents:
        """Add what each point gives to the cotangents of the dense output and of the inputs."""
        tree: Any = jax.tree.structure(dense)

        def add_point(state: tuple[Array, Cotangents]) -> tuple[Array, Cotangents]:
            index, sums = state
            wanted, given, count = index < points.end, points.given(index), tree.num_leaves

            def found(point: tuple[Dense, Inputs]) -> Any:
                return points.found(interior(*point), index, wanted)

            pulled = pull_back(found, (dense, self.inputs), self._after(count), given)
            added = sums.plus(tree.unflatten(pulled[:count]), pulled[count:], given)
            return index + 1, choose(wanted, added, sums)

        return repeat(lambda state: state[0] < points.end, add_point, (points.first, on_dense))[1]

    def _after(self, count: int) -> list[int]:
        """The places of so many leaves, and of the wanted leaves of the inputs that follow them."""
        return [*range(count), *(count + i for i in self.wanted)]
