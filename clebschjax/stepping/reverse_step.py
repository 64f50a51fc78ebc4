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
from clebschjax.methods.gauss.scheme import Scale, Sum
from clebschjax.stepping.events.firing import Firing, Log, located
from clebschjax.stepping.loop import LoopState, Run, Trace
from clebschjax.stepping.problem import Inputs
from clebschjax.stepping.saver import TimeSaver
from clebschjax.stepping.state import read_row
from clebschjax.stepping.steppers.base import Stepper, Taped
from clebschjax.stepping.steppers.interior import Dense, Interior
from clebschjax.stepping.timetable import Clock


class Cotangents(NamedTuple):
    """Those of the state and of the wanted inputs, and whether any output has had one."""

    u: Array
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
            project, due = partial(stepper.project, scale=scale), now.saved > before.saved
            found = self.through_row(found, before.saved, end, project, y, due)
        if log is not None:
            points.append(self._firings(log, before, now, last))

        taped, of_start = Taped(record, before.y, before.clock, end, scale), None
        if points:
            of_start, found = when(
                jnp.any(jnp.stack([x.first < x.end for x in points])),
                lambda: self._through_interior(stepper, taped, y, points, found),
                (jnp.zeros_like(y), found),
            )
        (of_y, *of_inputs), history, solved = stepper.pull_back(
            self.inputs, self.wanted, history, turn, taped, found.u, taken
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
    ) -> tuple[Cotangents, tuple[Array, Firing, list[Array]]]:
        """The cotangents at the step's own end, and whether it reset, where, and those there."""
        assert self.run.detector is not None
        resets = jnp.any(firing.fired & self.run.problem.resets)
        *others, of_lag = found.inputs
        cleared = found._replace(inputs=[*others, jnp.zeros_like(of_lag)])

        def restarted(point: tuple[Array, Array, Inputs]) -> tuple[Array, Array]:
            t, u, inputs = point
            state, lag = self.run.restart(inputs, clock, firing._replace(t=t, u=u))
            return stepper.enter(state, scale)[0].value, lag

        def pulled() -> tuple[Cotangents, list[Array]]:
            point = firing.t, firing.u, self.inputs
            of_t, of_u, *of_inputs = pull_back(restarted, point, self._after(2), (found.u, of_lag))
            return cleared.plus(-found.u, of_inputs), [of_t, of_u]

        nothing = [jnp.zeros_like(firing.t), jnp.zeros_like(firing.u)]
        cleared, given = when(resets, pulled, (cleared, nothing))
        return cleared, (resets, firing, given)

    def _firings(self, log: Log, before: TapeRow, now: TapeRow, last: Any) -> _Points:
        """Those in the log, and after them the one that reset the state, if any did."""
        assert before.logged is not None and now.logged is not None
        end = now.logged

        def either(index: Array, table: Any, own: int) -> Any:
            row = read_row(table, index)
            return row if last is None else choose(index < end, row, last[own])

        return _Points(
            before.logged,
            end + (0 if last is None else last[0].astype(jnp.int32)),
            lambda interior, k, wanted: list(
                located(interior, either(k, log.firings, 1), wanted, self.run.derivatives.order)
            ),
            lambda k: either(k, self.firings, 2),
        )

    def _row(self, interior: Interior, saved: Array, wanted: Array) -> list[Array]:
        assert isinstance(self.run.saver, TimeSaver)
        return self.run.problem.saved(
            interior.inputs, *self.run.saver.point(interior, saved, wanted)
        )

    def _given(self, saver: TimeSaver, saved: Array) -> list[Array]:
        return read_row(self.rows, saver.place(saved))

    def _through_interior(
        self, stepper: Stepper, taped: Taped, end: Array, points: list[_Points], found: Cotangents
    ) -> tuple[Array, Cotangents]:
        """The cotangent that points within a step give its start, and `found` with all others.

        They are summed on the dense output, which is then pulled back once.
        """
        problem, inputs = self.run.problem, self.inputs

        def dense_output(point: tuple[Array, Array, Inputs]) -> Dense:
            start, end = (Sum(y, jnp.zeros_like(y)) for y in point[:2])
            step = taped.step(problem, point[2])
            stages = stepper.recall(taped.record, start.value, step)
            return Dense(start, end, stepper.dense_output(stages, start, step, None))

        def interior(dense: Dense, inputs: Inputs) -> Interior:
            def unlift(y: Sum) -> Array:
                return stepper.project(y.value, taped.scale)

            step = taped.step(problem, inputs)
            return Interior(stepper, inputs, taped.before, taped.after, step, dense, unlift, True)

        dense, pull = jax.vjp(*restricted(dense_output, (taped.y, end, inputs), self._after(2)))
        leaves, tree = jax.tree.flatten(dense)

        def add(kind: _Points, state: tuple[Array, Cotangents]) -> tuple[Array, Cotangents]:
            (index, sums), wanted = state, state[0] < kind.end
            given = kind.given(index)
            pulled = pull_back(
                lambda point: kind.found(interior(*point), index, wanted),
                (dense, inputs),
                self._after(len(leaves)),
                given,
            )
            added = sums.plus(pulled[: len(leaves)], pulled[len(leaves) :], given)
            return index + 1, choose(wanted, added, sums)

        sums = found._replace(u=list(map(jnp.zeros_like, leaves)))  # type: ignore[arg-type]
        for kind in points:
            going = partial(lambda kind, state: state[0] < kind.end, kind)
            sums = repeat(going, partial(add, kind), (kind.first, sums))[1]
        ((of_start, of_end, *of_inputs),) = pull(jax.tree.unflatten(tree, sums.u))
        return of_start, sums._replace(u=found.u).plus(of_end, of_inputs)

    def _after(self, count: int) -> list[int]:
        """The places of so many leaves, and of the wanted leaves of the inputs that follow them."""
        return [*range(count), *(count + i for i in self.wanted)]
