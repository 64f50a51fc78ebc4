"""Steps of one scheme for a block of members, forward and in reverse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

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


class Parameters(NamedTuple):
    """What a run depends on besides its initial state. Step n starts at t0 + n·dt."""

    t0: Any
    dt: Any
    args: Sequence[Any]


class Tally(NamedTuple):
    """For each lane: the last step that it completed, how it ended, and the iterations it took."""

    reached: Array
    status: Array
    sweeps: Array
    newton_iterations: Array


class Walk(NamedTuple):
    """A block after step n. Lanes that did not reach n hold no meaningful y."""

    n: Array
    y: Sum
    tally: Tally
    history: History


class Tape(NamedTuple):
    """The states and the unknowns of consecutive steps, from the step `first` on."""

    first: Array
    states: Array
    unknowns: Array

    @classmethod
    def blank(cls, walk: Walk, length: int) -> "Tape":
        """Room for so many steps of a walk, from where it stands."""
        rows = walk.y.value, walk.history.last
        return cls(walk.n, *(jnp.zeros((length, *row.shape), row.dtype) for row in rows))

    def add(self, n: Array, y: Array, unknowns: Array) -> "Tape":
        write = partial(lax.dynamic_update_index_in_dim, index=self._index(n), axis=0)
        return Tape(self.first, write(self.states, y), write(self.unknowns, unknowns))

    def at(self, n: Array) -> tuple[Array, Array]:
        read = partial(lax.dynamic_index_in_dim, index=self._index(n), keepdims=False)
        return read(self.states), read(self.unknowns)

    def _index(self, n: Array) -> Array:
        return (n - self.first).astype(jnp.uint32)


MaybeTape = TypeVar("MaybeTape", Tape, None)


class Retreat(NamedTuple):
    """The cotangents of y at step n and of the parameters, and whether all solves converged."""

    n: Array
    y: Array
    parameters: list[Array]
    converged: Array
    history: History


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
        none = jnp.zeros(self.lanes.count, int)
        history = self._no_history(self.solver, scale.dtype)
        return Walk(n, y, Tally(reached, status, none, none), history)

    def begin_retreat(self, walk: Walk, parameters: list[Array], active: Array) -> Retreat:
        """Start back from the end of a walk, with these cotangents of the parameters."""
        history = self._no_history(self.adjoint_solver, walk.y.value.dtype)
        return Retreat(walk.n, jnp.zeros_like(walk.y.value), parameters, active, history)

    def _no_history(self, solver: StageSolver, dtype: np.dtype) -> History:
        # Sweeps that stay in registers are cheaper than reading the past from memory.
        remembers = not self.scheme.takes_long_steps and not solver.ahead
        return History.empty((*self.scheme.shape, self.lanes.count), dtype, remembers)

    def sweeping_ahead(self, parameters: Parameters) -> "Stepper":
        """The same stepper, with as many sweeps written out as are worth compiling."""
        dtype, lanes = parameters.dt.array.dtype, self.lanes.count
        scale = jax.ShapeDtypeStruct((lanes,), dtype)
        unknowns = jax.ShapeDtypeStruct((*self.scheme.shape, lanes), dtype)
        y = jax.ShapeDtypeStruct((self.scheme.state_size, lanes), dtype)
        size = self.lanes.operations(self._equations.image, unknowns, y, parameters, scale, scale)
        entries = self.scheme.shape[0] * self.scheme.shape[1]
        # An adjoint sweep also reads K and the source, and has about 1.6 times the operations.
        forward = xla.sweeps_ahead(size, entries + self.scheme.state_size)
        backward = xla.sweeps_ahead(1.6 * size, 2 * (entries + self.scheme.state_size))
        return Stepper(self.scheme, *(replace(self.solver, ahead=n) for n in (forward, backward)))

    def advance(
        self, walk: Walk, stop: Array, scale: Array, parameters: Parameters, tape: MaybeTape
    ) -> tuple[Walk, MaybeTape]:
        """Step on until step `stop`, recording on the tape if there is one."""

        def loop(stop: Array, walk: Walk, tape: Tape | None, *fixed: Any) -> tuple[Walk, Any]:
            def step(state: tuple[Walk, Tape | None]) -> tuple[Walk, Tape | None]:
                walk, tape = state
                after, unknowns = self._step(walk, *fixed)
                return after, tape and tape.add(walk.n, walk.y.value, unknowns)

            def unfinished(state: tuple[Walk, Any]) -> Array:
                return (state[0].n < stop) & self.lanes.any(state[0].tally.reached == state[0].n)

            return lax.while_loop(unfinished, step, (walk, tape))

        walk, tape = self.lanes.loop(loop)(stop, walk, tape, scale, parameters)
        return walk._replace(n=stop), tape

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

        def loop(stop: Array, back: Retreat, tape: Tape, *fixed: Any) -> Retreat:
            # Reading the tape a step early keeps XLA from merging the read into the kernels, which
            # it would then not vectorize.
            def step(state: tuple[Retreat, Any]) -> tuple[Retreat, Any]:
                back = self._step_back(*state, wanted, *fixed)
                return back, tape.at(back.n - 1)

            return lax.while_loop(lambda x: x[0].n > stop, step, (back, tape.at(back.n - 1)))[0]

        return self.lanes.loop(loop)(stop, back, tape, reached, scale, parameters)

    def _step(self, walk: Walk, scale: Array, parameters: Parameters) -> tuple[Walk, Array]:
        fixed = parameters, scale, Parameter(walk.n.astype(scale.dtype))
        active, forecast = walk.tally.reached == walk.n, walk.history.forecast()
        stages = self.solver.solve(self._equations, forecast, active, walk.y.value, *fixed)

        def commit(stages: Stages, y: Sum, tally: Tally, active: Array, *fixed: Any) -> Any:
            y = y.plus(self._increment(stages.unknowns, y.value, *fixed))
            sound = self.scheme.is_sound(y.value)
            status = jnp.where(stages.converged, Status.SUCCESS, Status.NOT_CONVERGED)
            status = jnp.where(sound, status, Status.NOT_FINITE).astype(jnp.int32)
            return y, Tally(
                reached=tally.reached + (stages.converged & sound),
                status=jnp.where(active, status, tally.status),
                sweeps=tally.sweeps + stages.sweeps.astype(int),
                newton_iterations=tally.newton_iterations + stages.newton_iterations.astype(int),
            )

        y, tally = self.lanes.map(commit)(stages, walk.y, walk.tally, active, *fixed)
        return Walk(walk.n + 1, y, tally, walk.history.add(stages.unknowns)), stages.unknowns

    def _step_back(
        self,
        back: Retreat,
        taped: tuple[Array, Array],
        wanted: Sequence[int],
        reached: Array,
        scale: Array,
        parameters: Parameters,
    ) -> Retreat:
        n, active, (y, unknowns) = back.n - 1, back.n <= reached, taped
        point = unknowns, y, parameters, scale, Parameter(n.astype(scale.dtype))

        def source(cotangent: Array, *point: Any) -> Array:
            # The increment sums over the stages, so one stage's cotangent serves for all.
            return pull_back(self._increment, point, [0], cotangent)[0][:1]

        def remainder(of_y: Array, source: Array, change: Array, active: Array, *point: Any) -> Any:
            def both(*point: Any) -> tuple[Array, Array]:
                return point[1] + self._increment(*point), self._equations.image(*point)

            pulled = pull_back(both, point, [1, *(2 + i for i in wanted)], (of_y, source + change))
            return [jnp.where(active, x, 0) for x in pulled]

        known, forecast = self.lanes.map(source)(back.y, *point), back.history.forecast()
        equations = adjoint(self._equations, self.scheme.backward_extrapolation)
        stages = self.adjoint_solver.solve(equations, forecast, active, known, *point)
        pulled = self.lanes.map(remainder)(back.y, known, stages.unknowns, active, *point)
        of_y, *of_parameters = pulled
        return Retreat(
            n=n,
            y=of_y,
            parameters=jax.tree.map(jnp.add, back.parameters, of_parameters),
            converged=back.converged & (stages.converged | ~active),
            history=back.history.add(stages.unknowns),
        )

    @property
    def _equations(self) -> Equations:
        image = partial(_at_step, self.scheme.sweep)
        return Equations(image, partial(guess, self.scheme.extrapolation), floor=lambda *_: 1)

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
