"""Steps of one scheme for a block of members, forward and in reverse."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from clebschjax.layout.lanes import Lanes, Parameter, pull_back
from clebschjax.methods.predictor import History
from clebschjax.methods.scheme import Scheme, Step, Sum
from clebschjax.methods.stages import StageSolver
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

    def add(self, n: Array, y: Array, unknowns: Array) -> "Tape":
        write = partial(lax.dynamic_update_index_in_dim, index=n - self.first, axis=0)
        return Tape(self.first, write(self.states, y), write(self.unknowns, unknowns))

    def at(self, n: Array) -> tuple[Array, Array]:
        read = partial(lax.dynamic_index_in_dim, index=n - self.first, keepdims=False)
        return read(self.states), read(self.unknowns)


class Retreat(NamedTuple):
    """The cotangents of y at step n and of the parameters, and whether all solves converged."""

    n: Array
    y: Array
    parameters: list[Array]
    converged: Array
    history: History


@dataclass(frozen=True)
class Stepper:
    """A scheme, with the solver for its stages and the layout that it runs in."""

    scheme: Scheme
    solver: StageSolver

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
        history = self.no_history(scale, self.scheme.extrapolation is not None)
        return Walk(n, y, Tally(reached, status, none, none), history)

    def no_history(self, like: Array, extrapolates: bool = False) -> History:
        return History.empty((*self.scheme.shape, self.lanes.count), like.dtype, extrapolates)

    def advance(
        self, walk: Walk, stop: Array, scale: Array, parameters: Parameters, tape: Tape | None
    ) -> tuple[Walk, Tape | None]:
        """Step on until step `stop`, recording on the tape if there is one."""

        def loop(stop: Array, walk: Walk, tape: Tape | None, *fixed: Any) -> tuple[Walk, Any]:
            def step(state: tuple[Walk, Tape | None]) -> tuple[Walk, Tape | None]:
                walk, tape = state
                after, unknowns = self._step(walk, *fixed)
                return after, tape and tape.add(walk.n, walk.y.value, unknowns)

            def unfinished(state: tuple[Walk, Any]) -> Array:
                return (state[0].n < stop) & jnp.any(state[0].tally.reached == state[0].n)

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

        def loop(stop: Array, back: Retreat, *fixed: Any) -> Retreat:
            return lax.while_loop(
                lambda back: back.n > stop, lambda back: self._step_back(back, wanted, *fixed), back
            )

        return self.lanes.loop(loop)(stop, back, tape, reached, scale, parameters)

    def _step(self, walk: Walk, scale: Array, parameters: Parameters) -> tuple[Walk, Array]:
        tally, fixed = walk.tally, (parameters, scale, Parameter(walk.n.astype(scale.dtype)))
        active = tally.reached == walk.n
        guess = walk.history.guess(self.scheme.extrapolation)
        stages = self.solver.solve(self._equation, guess, active, walk.y.value, *fixed)

        def commit(unknowns: Array, y: Sum, *fixed: Any) -> tuple[Sum, Array]:
            y = y.plus(self._increment(unknowns, y.value, *fixed))
            return y, self.scheme.is_sound(y.value)

        y, sound = self.lanes.map(commit)(stages.unknowns, walk.y, *fixed)
        status = jnp.where(stages.converged, Status.SUCCESS, Status.NOT_CONVERGED)
        status = jnp.where(sound, status, Status.NOT_FINITE)
        tally = Tally(
            reached=tally.reached + (stages.converged & sound),
            status=jnp.where(active, status.astype(jnp.int32), tally.status),
            sweeps=tally.sweeps + stages.sweeps,
            newton_iterations=tally.newton_iterations + stages.newton_iterations,
        )
        return Walk(walk.n + 1, y, tally, walk.history.add(stages.unknowns)), stages.unknowns

    def _step_back(
        self,
        back: Retreat,
        wanted: Sequence[int],
        tape: Tape,
        reached: Array,
        scale: Array,
        parameters: Parameters,
    ) -> Retreat:
        n, active = back.n - 1, back.n <= reached
        y, unknowns = tape.at(n)
        point = unknowns, y, parameters, scale, Parameter(n.astype(scale.dtype))

        def source(cotangent: Array, *point: Any) -> Array:
            return pull_back(self._increment, point, [0], cotangent)[0]

        def remainder(cotangents: tuple[Array, Array], active: Array, *point: Any) -> list[Array]:
            def both(*point: Any) -> tuple[Array, Array]:
                return point[1] + self._increment(*point), self._equation(*point)

            pulled = pull_back(both, point, [1, *(2 + i for i in wanted)], cotangents)
            return [jnp.where(active, x, 0) for x in pulled]

        known = self.lanes.map(source)(back.y, *point)
        guess = known + back.history.guess(None)
        stages = self.solver.solve_adjoint(self._equation, guess, active, known, *point)
        of_y, *of_parameters = self.lanes.map(remainder)((back.y, stages.unknowns), active, *point)
        return Retreat(
            n=n,
            y=of_y,
            parameters=jax.tree.map(jnp.add, back.parameters, of_parameters),
            converged=back.converged & (stages.converged | ~active),
            history=back.history.add(stages.unknowns - known),
        )

    def _equation(self, unknowns: Array, y: Array, *fixed: Any) -> Array:
        return _at_step(self.scheme.sweep, unknowns, y, *fixed)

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
