"""A run and its derivatives, as operations on a block of members.

`Simulation` is the run. It is made of `while` loops, which JAX differentiates in forward mode, and
it brings its own reverse mode. `Tangent` and `Adjoint` are those two derivatives of any operation.
Second derivatives are symmetric, so the reverse mode of either is a forward-mode derivative of
what exists already, and derivatives of every order and mode follow.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from clebschjax.layout.lanes import Lanes, Parameter
from clebschjax.methods.scheme import Sum
from clebschjax.solving.forward import Progress, Run, Schedule
from clebschjax.solving.problem import Block, Problem
from clebschjax.solving.progress import Bar
from clebschjax.solving.reverse import Plan, Reversal, note_checkpoint
from clebschjax.solving.status import Status
from clebschjax.solving.walk import Parameters

Inputs = Sequence[Parameter]
Shapes = list[ShapeDtypeStruct]


class Context(NamedTuple):
    """Where an operation runs, and which steps it takes."""

    block: Block
    schedule: Schedule

    def differentiated(self, forward: bool) -> "Context":
        """The context for one more derivative, in forward or in reverse mode."""
        lanes, cpu, derivatives, under_jvp = self.block
        return self._replace(block=Block(lanes, cpu, derivatives + 1, under_jvp or forward))

    def spread(self, value: Parameter) -> Array:
        return Lanes(self.block.lanes, unrolled=False).spread(value)


class Operation(ABC):
    """A function that treats each member on its own.

    Its outputs are `values`, which can be differentiated, and then `notes`, which cannot.
    """

    problem: Problem

    @abstractmethod
    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        """One member's values and notes, given one member's inputs."""

    @abstractmethod
    def values(self, context: Context, inputs: Inputs) -> list[Array]:
        """The values, in a form that `jax.jvp` can differentiate."""

    @abstractmethod
    def pull(
        self,
        context: Context,
        inputs: Inputs,
        cotangents: Inputs,
        wanted: Sequence[int],
        notes: Inputs | None = None,
    ) -> list[Array]:
        """The cotangents of the wanted inputs, for each lane. The notes only save work."""

    def run(self, context: Context, inputs: Inputs) -> list[Array]:
        """The values and the notes."""
        return self.values(context, inputs)

    def noting(self) -> "Operation":
        """The same operation, with any further notes that speed up `pull`."""
        return self


class Report(NamedTuple):
    """The notes of a `Simulation`. The anchor is the start of the run's last segment."""

    reached: Array
    status: Array
    sweeps: Array
    newton_iterations: Array
    final: Array
    anchor: Array
    anchor_counts: Array


@dataclass(frozen=True)
class Simulation(Operation):
    """From μ and its rounding error, t0, dt and the leaves of args, to the saved rows.

    The notes are a `Report`, and then the checkpoints if it `keeps_checkpoints`.
    """

    problem: Problem
    rows: int
    plan: Plan
    bar: Bar | None
    keeps_checkpoints: bool = False

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        def repeated(shape: ShapeDtypeStruct, *counts: int) -> ShapeDtypeStruct:
            return ShapeDtypeStruct((*counts, *shape.shape), shape.dtype)

        mu, index = self.problem.state, ShapeDtypeStruct((), jnp.int32)
        count = ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
        notes = [index, index, count, count, mu, repeated(mu, 2), repeated(count, 2)]
        values = [repeated(shape, self.rows) for shape in self.problem.observed]
        return values, notes + [repeated(mu, self.plan.room, 2)] * self.keeps_checkpoints

    def noting(self) -> Operation:
        return replace(self, keeps_checkpoints=True)

    def values(self, context: Context, inputs: Inputs) -> list[Array]:
        return replace(self, bar=None).run(context, inputs)[: len(self.problem.observed)]

    def run(self, context: Context, inputs: Inputs) -> list[Array]:
        run, mu = self._start(context, inputs)
        first, last, _ = context.schedule
        lanes = context.block.lanes

        def anchor(at: Progress) -> tuple[Array, Array]:
            return jnp.stack(at.mu), jnp.stack([at.tally.sweeps, at.tally.newton_iterations])

        def note(notes: tuple[Any, Any], at: Progress) -> tuple[Any, Any]:
            if self.bar is not None:
                jax.debug.callback(
                    partial(self.bar.advance, lanes), run.segment_end(at.n) - at.n, last - first
                )
            checkpoints = [note_checkpoint(run, first, self.plan.stride, x, at) for x in notes[1]]
            return anchor(at), checkpoints

        blank = [
            jnp.full((self.rows, *x.shape, lanes), jnp.nan, x.dtype) for x in self.problem.observed
        ]
        start = run.start(first, mu, jnp.full(lanes, first), blank)
        checkpoints = [jnp.zeros((self.plan.room, 2, *mu.value.shape), mu.value.dtype)]
        end, notes = run.until(
            start, last, note, (anchor(start), checkpoints * self.keeps_checkpoints)
        )
        final = jnp.where(end.tally.status == Status.SUCCESS, end.mu.value, jnp.nan)
        return [*end.rows, *Report(*end.tally, final, *notes[0]), *notes[1]]

    def pull(
        self,
        context: Context,
        inputs: Inputs,
        cotangents: Inputs,
        wanted: Sequence[int],
        notes: Inputs | None = None,
    ) -> list[Array]:
        if notes is None:
            noting = replace(self, bar=None, keeps_checkpoints=True)
            *report, checkpoints = noting.run(context, inputs)[len(cotangents) :]
        else:
            *report, checkpoints = map(context.spread, notes)
        reached, failed = report[0], report[1] != Status.SUCCESS

        # A failed member that the loss leaves out is not run back, lest it turn a zero into NaN.
        rows = list(map(context.spread, cotangents))
        ignored = failed & (sum(jnp.abs(x).reshape(-1, len(failed)).sum(0) for x in rows) == 0)
        reached = jnp.where(ignored, context.schedule.first - 1, reached)

        run, _ = self._start(context.differentiated(forward=False), inputs)
        parameters = [i - 2 for i in wanted if i >= 2]
        of_mu, of_parameters = Reversal(run, reached, rows, parameters)(
            checkpoints, self.plan.stride
        )
        return [of_mu if i < 2 else of_parameters[parameters.index(i - 2)] for i in wanted]

    def _start(self, context: Context, inputs: Inputs) -> tuple[Run, Sum]:
        mu, error, t0, dt, *args = inputs
        run = Run(self.problem, *context, Parameters(t0, dt, args))
        return run, Sum(context.spread(mu), context.spread(error))


@dataclass(frozen=True)
class _Derivative(Operation):
    """Its inputs are those of the primal operation, then that one's notes, and then its own.

    Attributes:
        primal: The operation that is differentiated.
        moving: The inputs that it is differentiated by.
        counts: How many inputs and how many notes it has.
    """

    primal: Operation
    moving: tuple[int, ...]
    counts: tuple[int, int]

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        return self.primal.problem

    def parts(self, inputs: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        a, b = self.counts
        return inputs[:a], inputs[a : a + b], inputs[a + b :]

    def _along(
        self, context: Context, function: Callable[..., Any], inputs: Inputs, changes: Inputs
    ) -> tuple[Any, Any]:
        """`jax.jvp` of function(context, inputs), along changes of the moving inputs."""
        inputs, changes = list(inputs), list(changes)
        for k, i in enumerate(self.moving):
            if inputs[i].shared != changes[k].shared:
                inputs[i], changes[k] = (
                    Parameter(context.spread(x), shared=False) for x in (inputs[i], changes[k])
                )

        inner = context.differentiated(forward=True)

        def of_moving(moved: list[Parameter]) -> Any:
            replaced = dict(zip(self.moving, moved, strict=True))
            return function(inner, [replaced.get(i, x) for i, x in enumerate(inputs)])

        return jax.jvp(of_moving, ([inputs[i] for i in self.moving],), (changes,))


class Tangent(_Derivative):
    """From changes of the moving inputs to the changes of the values."""

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return self.primal.shapes(list(self.parts(inputs)[0]))[0], []

    def values(self, context: Context, inputs: Inputs) -> list[Array]:
        point, _, changes = self.parts(inputs)
        return self._along(context, self.primal.values, point, changes)[1]

    def pull(
        self,
        context: Context,
        inputs: Inputs,
        cotangents: Inputs,
        wanted: Sequence[int],
        notes: Inputs | None = None,
    ) -> list[Array]:
        point, _, changes = self.parts(inputs)
        own = dict(enumerate(self.moving, sum(self.counts)))
        needed = sorted({own.get(i, i) for i in wanted})
        pull = partial(self.primal.pull, cotangents=cotangents, wanted=needed)
        first, second = self._along(context, pull, point, changes)
        return [
            first[needed.index(own[i])] if i in own else second[needed.index(i)] for i in wanted
        ]


class Adjoint(_Derivative):
    """From cotangents of the values to the cotangents of the moving inputs, for each member."""

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return [inputs[i] for i in self.moving], []

    def run(self, context: Context, inputs: Inputs) -> list[Array]:
        point, notes, cotangents = self.parts(inputs)
        return self.primal.pull(context, point, cotangents, self.moving, notes)

    def values(self, context: Context, inputs: Inputs) -> list[Array]:
        point, _, cotangents = self.parts(inputs)
        return self.primal.pull(context, point, cotangents, self.moving)

    def pull(
        self,
        context: Context,
        inputs: Inputs,
        cotangents: Inputs,
        wanted: Sequence[int],
        notes: Inputs | None = None,
    ) -> list[Array]:
        point, _, own = self.parts(inputs)
        of_point = [i for i in wanted if i < len(point)]
        found: dict[int, Array] = {}
        if of_point:
            pull = partial(self.primal.pull, cotangents=own, wanted=of_point)
            found.update(
                zip(of_point, self._along(context, pull, point, cotangents)[1], strict=True)
            )
        if len(of_point) < len(wanted):
            changes = self._along(context, self.primal.values, point, cotangents)[1]
            found.update(enumerate(changes, sum(self.counts)))
        return [found[i] for i in wanted]
