"""Steps of one scheme for a block of members, forward and in reverse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.layout import xla
from clebschjax.layout.lanes import Lanes, Parameter, pull_back
from clebschjax.methods.equations import Equations
from clebschjax.methods.predictor import History, guess
from clebschjax.methods.scheme import Scheme, Step, Sum
from clebschjax.methods.stages import Stages, StageSolver, adjoint
from clebschjax.solving.status import Status
from clebschjax.solving.walk import Parameters, Retreat, Tally, Tape, Walk, stacked

MaybeTape = TypeVar("MaybeTape", Tape, None)


@dataclass(frozen=True)
class Stepper:
    """A scheme, with the solvers for its stages and for their adjoints, which share a layout."""

    scheme: Scheme
    solver: StageSolver
    adjoint_solver: StageSolver

    @property
    def lanes(self) -> Lanes:
        return self.solver.lanes

    def begin(self, mu: Sum, scale: Array, n: Array, active: Array) -> Walk:
        """Start the active lanes at step n. The others, and any that are declined, reach n − 1."""

        def enter(mu: Sum, scale: Array) -> tuple[Sum, Array]:
            y, accepted = self.scheme.enter(mu.value, scale)
            status = jnp.where(accepted, Status.SUCCESS, Status.NO_LIFT)
            status = jnp.where(jnp.all(jnp.isfinite(mu.value)), status, Status.NOT_FINITE)
            return self.scheme.carried(mu, y), status.astype(jnp.int32)

        y, status = self.lanes.map(enter)(mu, scale)
        reached = jnp.where(active & (status == Status.SUCCESS), n, n - 1)
        counts = stacked(n, reached, status, 0, 0)
        return Walk(y, counts, self._no_history(self.solver, n, scale.dtype))

    def begin_retreat(self, walk: Walk, parameters: list[Array], active: Array) -> Retreat:
        """Start back from the end of a walk, with these cotangents of the parameters."""
        y = jnp.zeros_like(walk.y.value)
        history = self._no_history(self.adjoint_solver, walk.n, y.dtype)
        return Retreat(y, parameters, stacked(walk.n, ~active), history)

    def _no_history(self, solver: StageSolver, n: Array, dtype: np.dtype) -> History:
        # Sweeps that stay in registers are cheaper than reading the past from memory.
        remembers = not self.scheme.takes_long_steps and not solver.ahead
        return History.empty(n, (*self.scheme.shape, self.lanes.count), dtype, remembers)

    def sweeping_ahead(self, parameters: Parameters, with_adjoint: bool) -> "Stepper":
        """The same stepper, with as many sweeps written out as are worth compiling."""
        scheme, dtype = self.scheme, parameters.dt.array.dtype
        scale, unknowns, y = (
            jax.ShapeDtypeStruct((*shape, self.lanes.count), dtype)
            for shape in [(), scheme.shape, (scheme.state_size,)]
        )
        point, entries = (unknowns, y, parameters, scale, scale), prod(scheme.shape) + len(y)

        def ahead(operations: float, operands: int) -> StageSolver:
            count = xla.sweeps_ahead(operations, operands, scheme.takes_long_steps)
            return replace(self.solver, ahead=count)

        forward = ahead(self.lanes.operations(self._equations.image, *point), entries)
        if not (with_adjoint and forward.ahead):
            return replace(self, solver=forward)
        # An adjoint sweep reads twice as much. Most of its operations are shared with the next.
        operations = self.lanes.operations(
            self._adjoint_equations.image, unknowns, unknowns, *point
        )
        return Stepper(scheme, forward, ahead(operations / 3, 2 * entries))

    def advance(
        self, walk: Walk, stop: Array, scale: Array, parameters: Parameters, tape: MaybeTape
    ) -> tuple[Walk, MaybeTape]:
        """Step on until step `stop`, recording on the tape if there is one."""

        def step(state: tuple[Walk, Any]) -> tuple[Walk, Any]:
            walk = self._step(state[0], scale, parameters)
            return walk, state[1] and state[1].add(walk)

        end = jnp.where(xla.any_lane(walk.tally.reached == walk.n), stop, walk.n)
        walk, tape = lax.while_loop(lambda state: state[0].n < end, step, (walk, tape))
        return walk._replace(counts=stacked(stop, *walk.tally)), tape

    def retreat(
        self,
        back: Retreat,
        stop: Array,
        tape: Tape,
        reached: Array,
        scale: Array,
        parameters: Parameters,
        wanted: Sequence[int],
    ) -> Retreat:
        """Pull cotangents back to step `stop`. `wanted` indexes the leaves of the parameters."""

        # Reading the tape a step early keeps XLA from merging the read into the kernels, which it
        # would then not vectorize.
        def step(state: tuple[Retreat, Any]) -> tuple[Retreat, Any]:
            back = self._step_back(*state, wanted, reached, scale, parameters)
            return back, tape.step_to(back.n)

        return lax.while_loop(lambda x: x[0].n > stop, step, (back, tape.step_to(back.n)))[0]

    def _step(self, walk: Walk, scale: Array, parameters: Parameters) -> Walk:
        fixed = parameters, scale, Parameter(walk.n.astype(scale.dtype))
        active, forecast = walk.counts[0] == walk.counts[1], walk.history.forecast(walk.n)
        stages = self.solver.solve(self._equations, forecast, active, walk.y.value, *fixed)

        def commit(stages: Stages, y: Sum, counts: Array, *fixed: Any) -> tuple[Sum, Array]:
            n, tally = counts[0], Tally(*counts[1:])
            y = y.plus(self._increment(stages.unknowns, y.value, *fixed))
            sound = self.scheme.is_sound(y.value)
            status = jnp.where(stages.converged, Status.SUCCESS, Status.NOT_CONVERGED)
            status = jnp.where(sound, status, Status.NOT_FINITE)
            return y, stacked(
                n + 1,
                tally.reached + (stages.converged & sound),
                jnp.where(tally.reached == n, status, tally.status),
                tally.sweeps + stages.sweeps,
                tally.newton_iterations + stages.newton_iterations,
            )

        y, counts = self.lanes.map(commit)(stages, walk.y, walk.counts, *fixed)
        return Walk(y, counts, walk.history.add(counts[0, 0], stages.unknowns))

    def _step_back(
        self,
        back: Retreat,
        taped: tuple[Array, Array],
        wanted: Sequence[int],
        reached: Array,
        scale: Array,
        parameters: Parameters,
    ) -> Retreat:
        active = back.counts[0] <= reached
        point = *taped, parameters, scale, Parameter((back.n - 1).astype(scale.dtype))

        def source(cotangent: Array, *point: Any) -> Array:
            # The increment sums over the stages, so one stage's cotangent serves for all.
            return pull_back(self._increment, point, [0], cotangent)[0][:1]

        def remainder(
            of_y: Array, stages: Stages, counts: Array, active: Array, *point: Any
        ) -> tuple[list[Array], Array]:
            def both(*point: Any) -> tuple[Array, Array]:
                return point[1] + self._increment(*point), self._equations.image(*point)

            cotangents = of_y, source(of_y, *point) + stages.unknowns
            pulled = pull_back(both, point, [1, *(2 + i for i in wanted)], cotangents)
            counts = stacked(counts[0] - 1, counts[1] + (active & ~stages.converged))
            return [jnp.where(active, x, 0) for x in pulled], counts

        known, forecast = self.lanes.map(source)(back.y, *point), back.history.forecast(back.n)
        stages = self.adjoint_solver.solve(self._adjoint_equations, forecast, active, known, *point)
        (of_y, *of_parameters), counts = self.lanes.map(remainder)(
            back.y, stages, back.counts, active, *point
        )
        sums = jax.tree.map(jnp.add, back.parameters, of_parameters)
        return Retreat(of_y, sums, counts, back.history.add(counts[0, 0], stages.unknowns))

    @property
    def _equations(self) -> Equations:
        image = partial(_at_step, self.scheme.sweep)
        return Equations(image, partial(guess, self.scheme.extrapolation), floor=lambda *_: 1)

    @property
    def _adjoint_equations(self) -> Equations:
        return adjoint(self._equations, self.scheme.backward_extrapolation)

    def _increment(self, unknowns: Array, y: Array, *fixed: Any) -> Array:
        return _at_step(self.scheme.increment, unknowns, y, *fixed)


def _at_step(
    function: Callable[[Array, Array, Step], Array],
    unknowns: Array,
    y: Array,
    parameters: Parameters,
    scale: Array,
    n: Array,
) -> Array:
    t0, dt, args = parameters
    return function(unknowns, y, Step(t0 + n * dt, dt, scale, args))
